import os
import sys
from pathlib import Path

import pytest
import torch

from tests.dispatch import Dispatched

os.environ["MPLBACKEND"] = "Agg"
# The problems are tiny, and the test runner already uses every core.
torch.set_num_threads(1)

ROOT = Path(__file__).parent.parent
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def pytest_addoption(parser):
    parser.addoption("--kernels", action="store_true", help="require a CUDA kernel for every operation in every test")
    parser.addoption("--data", type=Path, default=ROOT.parent / "shared" / "data", help="the reference data's folder")


@pytest.fixture(scope="session")
def data(request):
    folder = request.config.getoption("--data")
    if not folder.is_dir():
        pytest.skip(f"no reference data in {folder}; pass --data=FOLDER")
    return folder


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def kernels(request):
    if not request.config.getoption("--kernels"):
        yield
        return
    with Dispatched() as log:
        yield
    assert not log.without_cuda_kernel()


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
