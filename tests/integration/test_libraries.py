"""Runs each recipe of docs/libraries.md.

Each gets a process of its own, because these libraries change torch's defaults.
"""

import os
import re
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.conftest import ROOT

PAGE = (ROOT / "docs" / "libraries.md").read_text("utf-8")
RECIPES = dict(re.findall(r"^## (.*?)\n.*?^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL))
PREAMBLE = (
    "import torch, warnings\n"
    "torch.manual_seed(0)\n"
    "warnings.filterwarnings('error', module='torchsecond')\n"
)


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_recipe(name, tmp_path):
    if missing := [
        module
        for module in re.findall(r"^(?:from|import) (\w+)", RECIPES[name], re.M)
        if not find_spec(module)
    ]:
        pytest.skip(f"{missing[0]} is not installed; see requirements/libraries.txt")
    environment = os.environ | {
        "DDE_BACKEND": "pytorch",
        "PYTHONPATH": str(ROOT),
        "OMP_NUM_THREADS": "1",
    }
    command = [sys.executable, "-c", PREAMBLE + RECIPES[name]]
    run = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr[-3000:]
