"""Runs every example and every code block of the manual, and keeps the reference complete."""

import doctest
import inspect
import os
import re
import runpy
import socket
import subprocess
import sys

import pytest
import torch
from matplotlib import pyplot

import torchsecond as ts
from tests.capabilities import DEFAULTS, STOCHASTIC
from tests.conftest import LOOPBACK, ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(set((ROOT / "docs").glob("*.md")) - {ROOT / "docs" / "libraries.md"}),
]
EXAMPLES = {
    "classifiers": r"(.* test accuracy (9\d|100)\.\d%, converged.*\n){7}",
    "curve_fit": r"Converged(.|\n)*frequency +2\.[45]\d\d ± 0\.0",
    "digits": r"HessianFree: 9[5-9](.|\n)*LevenbergMarquardt: 9[5-9]",
    "image_fit": r"All 4,096 fits converged",
    "lasso_path": r"zero: 0 .* 10\n",
    "newton_or_descent": r"0\.99: pure Newton is \S+e-1\d away",
    "surrogate": r"Adam: test loss .*\nLevenbergMarquardt: test loss \S+e-0[3-9]",
    "tune_penalty": r"best penalty is \d\.\d+, with a held-out loss of 0\.07",
    "pinn": r"LevenbergMarquardt: k = (3\.0000|2\.9999)",
}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    torch.set_default_dtype(torch.float32)
    pyplot.close("all")


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_every_example_is_run():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {
        *EXAMPLES,
        "demo",
        "distributed",
    }


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("pinn", "digits", "surrogate")))
        for name in EXAMPLES
    ],
)
def test_example(name, monkeypatch, capsys, tmp_path):
    run_example(name, monkeypatch)
    assert re.search(EXAMPLES[name], printed := capsys.readouterr().out), printed
    assert name == "classifiers" or (tmp_path / "output" / f"{name}.png").exists()


def test_the_demo_fits_a_libsvm_file_with_every_optimizer(monkeypatch, capsys, tmp_path):
    (tmp_path / "rows").write_text("2 1:1 2:0.5\n1 1:-1\n2 2:1\n1 1:0.3 2:-1\n")
    run_example("demo", monkeypatch, "rows", "--max-eval", "150")
    losses = dict(re.findall(r"^(\w+) +(\d+\.\d{5})", capsys.readouterr().out, re.MULTILINE))
    assert losses.keys() == {method.make.func.__name__ for method in DEFAULTS + STOCHASTIC}
    assert len({*losses.values()}) == 1 and (tmp_path / "output" / "demo.png").exists()
    with pytest.raises(SystemExit):
        run_example("demo", monkeypatch, "missing")
    assert "cannot read missing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("utf-8-sig", "2 1:1 2:0.5\r\n1 1:-1\r\n2 2:1\r\n1 1:0.3 2:-1\r\n\r\n"),
        ("utf-16", '2\t1:1\t"2:0,5"\r1\t1:−1\t\r2\t2:1\r1\t1:0,3\t2:-1'),
        ("cp1252", "# café\n2,1:1,2:0.5\n1,1:-1,\n,,\n2;2:1\n1,1:0.3,2:-1\n"),
    ],
)
def test_the_demo_reads_a_file_however_it_was_saved(monkeypatch, tmp_path, encoding, text):
    (tmp_path / "rows").write_bytes(text.encode(encoding))
    names = run_example("demo", monkeypatch, "rows", "--max-eval", "2")
    assert names["X"].tolist() == [[1, 0.5], [-1, 0], [0, 1], [0.3, -1]]
    assert names["y"].tolist() == [1, 0, 1, 0]


@pytest.mark.slow
def test_the_demo_and_the_torchrun_example_agree(monkeypatch, capsys):
    run_example("demo", monkeypatch, "--max-eval", "12")
    (loss,) = re.findall(r"^FisherScoring +(\S+)", capsys.readouterr().out, re.MULTILINE)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": LOOPBACK}
    command = [sys.executable, *launch, ROOT / "examples" / "distributed.py"]
    printed = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, timeout=200, check=True
    ).stdout
    assert printed.count(f"converged, loss {loss}") == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_resolve(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    for target in re.findall(
        r"\]\((?!http)([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    ):
        assert (page.parent / target).exists(), target


PUBLIC = [
    getattr(module, name)
    for module in (ts, ts.losses)
    for name in module.__all__
    if name != "losses"
]
PUBLIC += [ts.LevenbergMarquardt.averaged_parameters]
PUBLIC += [
    ts.LBFGS.step,
    ts.LBFGS.minimize,
    ts.LevenbergMarquardt.covariance,
    ts.SGD.averaged_parameters,
    ts.SGD.flush,
]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__qualname__)
def test_each_public_docstring_ends_with_an_example_that_runs(public):
    test = doctest.DocTestParser().get_doctest(
        public.__doc__, {"torch": torch, "ts": ts}, public.__name__, None, 0
    )
    assert test.examples and public.__doc__.rstrip().endswith(test.examples[-1].want.strip())
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_reference_names_every_option_and_status():
    documented = set(
        re.findall(
            r"\w+",
            " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs/reference.md").read_text("utf-8"))),
        )
    )
    for method in DEFAULTS + STOCHASTIC:
        assert {
            method.make.func.__name__,
            *method([torch.zeros(1, requires_grad=True)]).defaults,
        } <= documented
    assert {*ts.__all__, *ts.losses.__all__} <= documented
    glms, statuses = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("glm.md", "statuses.md")
    )
    curves = (ROOT / "docs" / "curves.md").read_text("utf-8")
    assert all(f"`{name}`" in curves for name in inspect.signature(ts.curve_fit).parameters)
    assert all(f"`{name}`" in glms for name in inspect.signature(ts.fit_glm).parameters)
    page = (ROOT / "docs" / "minimize.md").read_text("utf-8")
    assert all(f"`{name}`" in page for name in list(inspect.signature(ts.minimize).parameters)[:-1])
    assert all(f"`{status.name}`" in statuses for status in ts.Status)
