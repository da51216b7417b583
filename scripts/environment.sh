# Sourced as `. environment.sh NAME`. Makes .venv, installs requirements/NAME.txt into it unless that is
# done already, and sets $root and $python.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=$root/.venv/bin/python
stamp=$root/.venv/installed-$1
wanted=$(cat "$root/requirements/demo.txt" "$root/requirements/$1.txt")

if [ ! -f "$stamp" ] || [ "$(cat "$stamp")" != "$wanted" ]; then
    if [ ! -x "$python" ]; then
        if ! "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "Python 3.11 or later is needed. Name one in the PYTHON variable." >&2
            exit 1
        fi
        "${PYTHON:-python3}" -m venv "$root/.venv"
    fi
    echo "Installing requirements/$1.txt into .venv ..." >&2
    "$python" -m pip install --quiet --disable-pip-version-check --requirement "$root/requirements/$1.txt"
    echo "$wanted" > "$stamp"
fi
export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
