"""The saved form of an optimizer's state.

A state_dict has torch's form: {"state": ..., "param_groups": ...}. Its "state" has an entry for the
index of each parameter that has state, and one under `KEY` for the state that spans all parameters.
`spanning.py` lists that entry's keys. Only tensors, Python's own scalars and plain containers are
saved, so that `torch.load(weights_only=True)` can read the file.
"""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.core.spanning import SpanningState
from torchsecond.objective.parameters import working_dtype

FORMAT = 3
"""The version of the saved form. A change to that form needs a new number, and a migration."""

KEY = "torchsecond"
"""The key of the spanning state. torch casts state under a parameter, but not under a string."""

# These entries of a parameter's state keep their device and dtype when they are loaded. With
# `SGD(lazy=True)`, "decay_paid" records how much weight decay each row of a parameter has had. It
# must stay on the host in float64.
_ENTRIES_KEPT_AS_SAVED = {"decay_paid"}
# How far up the stack to look for torch.distributed.checkpoint. That leaves room for a few wrappers
# of `state_dict`, such as a subclass's.
_MAX_CALLER_DEPTH = 6


def map_tensors(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Copy nested dictionaries, lists and tuples, and apply `change` to each tensor in them.

    NumPy arrays become tensors, and NumPy scalars become Python's, as `weights_only=True` requires.
    """
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: map_tensors(entry, change) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        entries = [map_tensors(entry, change) for entry in value]
        return entries if isinstance(value, list) else tuple(entries)
    if isinstance(value, np.ndarray):
        return change(torch.tensor(value, device="cpu"))
    if isinstance(value, np.generic):
        return value.item()
    return value


def cast(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A copy on the device, in the precision of a real `dtype`. Integers keep their own dtype."""
    if tensor.is_complex():
        dtype = dtype.to_complex()
    elif not tensor.is_floating_point():
        dtype = tensor.dtype
    # The dtype changes first, as the new device may lack the old one.
    return tensor.detach().to(dtype).to(device, copy=True)


def _is_own_entry(key: object, value: object) -> bool:
    """Whether an entry of the state is a parameter's or the spanning one, and not a user's."""
    return isinstance(value, dict) and (isinstance(key, int | Tensor) or key == KEY)


# Saving.


def _snapshot(value: Any) -> Any:
    """A copy that later steps cannot change. A view of a larger buffer is copied without it."""
    return map_tensors(value, lambda tensor: tensor.detach().clone())


def snapshot_of_state(state: dict[Any, Any]) -> dict[Any, Any]:
    """A snapshot of `optimizer.state`. Entries that the user has added are left as they are."""
    return {
        key: _snapshot(value) if _is_own_entry(key, value) else value
        for key, value in state.items()
    }


def labelled(
    state_dict: dict[str, Any], method: str, parameters: list[Tensor], has_function: bool
) -> dict[str, Any]:
    """A snapshot of torch's state_dict, with the labels that are checked when it is loaded.

    Args:
        has_function: whether the optimizer has a function of the user's, such as a preconditioner.
    """
    other_parts = {name: _snapshot(part) for name, part in state_dict.items() if name != "state"}
    state = snapshot_of_state(state_dict["state"])
    spanning_state = SpanningState(state.setdefault(KEY, {}))
    spanning_state.format = FORMAT
    spanning_state.method = method
    spanning_state.sizes = [tensor.numel() for tensor in parameters]
    spanning_state.has_function = has_function
    return {"state": state} | other_parts


def refuse_distributed_checkpoint(method: str) -> None:
    """Raise a TypeError if torch.distributed.checkpoint is asking for the state_dict.

    It files all state under parameters' names, and would fail on `KEY` with a bare KeyError.
    """
    frame = inspect.currentframe()
    for _ in range(_MAX_CALLER_DEPTH):
        if frame is None:
            return
        if frame.f_globals.get("__name__") == "torch.distributed.checkpoint.state_dict":
            raise TypeError(
                f"torch.distributed.checkpoint cannot hold {method}'s state, which spans all "
                "parameters and is the same on every rank. Save optimizer.state_dict() with "
                "torch.save on one rank."
            )
        frame = frame.f_back


# Loading.


def check_loadable(state_dict: dict[str, Any], method: str, sizes: list[int]) -> None:
    """Raise a ValueError unless this method saved it, for parameters of these sizes."""
    entries = state_dict.get("state", {}).get(KEY)
    if entries is None:
        raise ValueError(
            "This state_dict was not saved by torchsecond. Load the model only, and make a new "
            f"{method}."
        )
    saved = SpanningState(entries)
    if saved.format > FORMAT:
        raise ValueError(
            f"This state_dict has format {saved.format}; this release reads up to {FORMAT}. "
            "Upgrade torchsecond."
        )
    if saved.method != method:
        raise ValueError(
            f"This state_dict was saved by {saved.method}, not {method}. Load it into that class."
        )
    if saved.sizes != sizes:
        raise ValueError(
            f"This state_dict is for parameters of sizes {saved.sizes}, but this optimizer's "
            f"are {sizes}. Build the optimizer on the same model."
        )


def warn_if_function_differs(
    state_dict: dict[str, Any], method: str, option: str, has_function: bool
) -> None:
    """Warn if only one of the saved optimizer and this one has a user's function for `option`.

    A state_dict cannot hold the function, but unless it is an early one, it says if there was one.
    """
    had_function = SpanningState(state_dict["state"][KEY]).has_function
    if had_function is None:
        return
    if had_function and not has_function:
        warnings.warn(
            f"This state_dict was saved with a {option} of your own. Pass it to {method} again.",
            stacklevel=2,
        )
    elif has_function and not had_function:
        warnings.warn(
            f"This state_dict was saved without the {option} that this {method} has, so the steps "
            "may differ.",
            stacklevel=2,
        )


def reload_own_entries(
    state: dict[Any, Any], state_dict: dict[str, Any], parameters: list[Tensor]
) -> None:
    """After torch has loaded `state_dict` into `state`, replace what it loaded with proper copies.

    torch casts the state of a 16-bit parameter to 16 bits, which loses its float32 master copy. It
    also keeps the caller's own tensors where it can, which later steps would then change.
    """
    indices = [index for group in state_dict["param_groups"] for index in group["params"]]
    parameter_at = dict(zip(indices, parameters))
    trainable = [tensor for tensor in parameters if tensor.requires_grad]
    for key, entry in state_dict["state"].items():
        if not _is_own_entry(key, entry):
            continue
        if key in parameter_at:
            parameter = parameter_at[key]
            state[parameter] = _copied_for(entry, [parameter])
        else:
            state[key] = _copied_for(entry, trainable or parameters)


def _copied_for(entry: dict[str, Any], owners: list[Tensor]) -> dict[str, Any]:
    """A copy of an entry of the state, on the device and in the working dtype of its owners."""
    dtype = working_dtype(*(tensor.dtype for tensor in owners))
    convert = partial(cast, device=owners[0].device, dtype=dtype)
    return {
        name: map_tensors(value, Tensor.clone if name in _ENTRIES_KEPT_AS_SAVED else convert)
        for name, value in entry.items()
    }
