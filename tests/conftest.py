import os
import sys
from pathlib import Path

import pytest
import torch

from tests import simulation
from tests.dispatch import Dispatched

os.environ["MPLBACKEND"] = "Agg"
# The problems are tiny, and the test runner already uses every core.
torch.set_num_threads(1)

ROOT = Path(__file__).parent.parent
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def pytest_addoption(parser):
    parser.addoption(
        "--kernels",
        action="store_true",
        help="require a CUDA kernel for every operation in every test",
    )
    parser.addoption(
        "--data",
        type=Path,
        default=ROOT.parent / "shared" / "data",
        help="the reference data's folder",
    )
    parser.addoption(
        "--device",
        help="run only the tests that take a device, on this one; sim is the simulated GPU",
    )


def pytest_configure(config):
    if config.getoption("--device") == simulation.NAME and not simulation.reason_to_skip():
        simulation.install()


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("--device")
        present = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
        metafunc.parametrize("device", [chosen] if chosen else present, indirect=True)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--device"):
        config.hook.pytest_deselected(
            items=[item for item in items if "device" not in item.fixturenames]
        )
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.fixture
def device(request):
    """The name of each device that is present, or of the one that `--device` gives."""
    if request.param == simulation.NAME and (reason := simulation.reason_to_skip()):
        pytest.skip(reason)
    return request.param


@pytest.fixture
def gpu(device):
    """A device other than the host."""
    if device == "cpu":
        pytest.skip("needs a GPU, or --device=sim")
    return device


@pytest.fixture
def simulated(device):
    if device != simulation.NAME:
        pytest.skip("needs --device=sim")
    return device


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
