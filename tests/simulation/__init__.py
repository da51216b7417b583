"""A second torch device, "sim", that computes on the CPU and keeps CUDA's rules.

Its tensors are ordinary `torch.Tensor`s, dense or sparse, with real views. Backward passes run on
autograd's thread for the device. Dropout, recurrent cells and RMS norm take torch's fused GPU
nodes.

| File | Job |
|---|---|
| `backend.py` | Registers the device, with one kernel that serves every operation |
| `memory.py` | Shows one block of memory as a tensor of either device |
| `rules.py` | What CUDA refuses, where it waits, and where it rounds |
| `fused.py` | The kernels that only a GPU has |
| `counting.py` | Counts launches, waits and uploads |

Importing `backend` changes torch for the whole process, through private hooks, and must come before
any backward pass. So only `--device=sim` does it. docs/gpu.md lists what the simulation cannot
show.
"""

import importlib
import operator

import torch

NAME = "sim"

_PRIVATE_HOOKS = (
    "utils.backend_registration._setup_privateuseone_for_python_backend",
    "_C._acc.create_empty_tensor",
    "_C._construct_storage_from_data_pointer",
    "_C._dispatch_get_all_op_names",
    "_C._dispatch_has_kernel_for_dispatch_key",
    "_C._should_allow_numbers_as_tensors",
    "backends.cudnn.conv",
)


def reason_to_skip():
    """Why this torch cannot simulate a device, or None if it can."""
    for hook in _PRIVATE_HOOKS:
        try:
            operator.attrgetter(hook)(torch)
        except AttributeError:
            return f"the simulated device needs torch.{hook}, which torch {torch.__version__} lacks"
    return None


def install():
    importlib.import_module("tests.simulation.backend")
