"""The saved form of an optimizer's state."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.objective.parameters import working_dtype

FORMAT = 3
# torch casts state that is filed under a parameter, and passes state under any other key through.
KEY = "torchsecond"
# The logarithms of lazy weight decay, which live on the host in float64.
_KEPT_AS_SAVED = {"decay_paid"}
_CALLERS = 6


def map_tensors(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy of nested containers with each tensor changed, in types that `weights_only=True` loads."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: map_tensors(entry, change) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        entries = [map_tensors(entry, change) for entry in value]
        return entries if isinstance(value, list) else tuple(entries)
    if isinstance(value, np.ndarray):
        return change(torch.tensor(value, device="cpu"))
    return value.item() if isinstance(value, np.generic) else value


def snapshot(value: Any) -> Any:
    """A copy that later steps cannot change, and that holds no spare capacity."""
    return map_tensors(value, lambda tensor: tensor.detach().clone())


def cast(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A copy. The dtype changes first, as the device may lack the old one."""
    dtype = (
        dtype.to_complex()
        if tensor.is_complex()
        else dtype
        if tensor.is_floating_point()
        else tensor.dtype
    )
    return tensor.detach().to(dtype).to(device, copy=True)


def loaded(saved: dict[str, Any], owner: Tensor | None, parameters: list[Tensor]) -> dict[str, Any]:
    """A parameter's state, or the optimizer's, on their device and in their working precision."""
    owners = (
        [owner]
        if owner is not None
        else [tensor for tensor in parameters if tensor.requires_grad] or parameters
    )
    convert = partial(
        cast, device=owners[0].device, dtype=working_dtype(*(tensor.dtype for tensor in owners))
    )
    return {
        name: map_tensors(value, Tensor.clone if name in _KEPT_AS_SAVED else convert)
        for name, value in saved.items()
    }


def is_ours(key: Any, value: Any) -> bool:
    """Whether an entry of the state is the optimizer's or a parameter's. A user's own is left as torch leaves it."""
    return isinstance(value, dict) and (isinstance(key, int | Tensor) or key == KEY)


def snapshot_of_state(state: dict[Any, Any]) -> dict[Any, Any]:
    return {key: snapshot(value) if is_ours(key, value) else value for key, value in state.items()}


def labelled(
    state_dict: dict[str, Any], method: str, parameters: list[Tensor], has_function: bool
) -> dict[str, Any]:
    """A snapshot of torch's state_dict, with what `check_loadable` needs."""
    saved = {name: snapshot(part) for name, part in state_dict.items() if name != "state"}
    state = snapshot_of_state(state_dict["state"])
    sizes = [tensor.numel() for tensor in parameters]
    state.setdefault(KEY, {}).update(
        format=FORMAT, method=method, sizes=sizes, has_function=has_function
    )
    return {"state": state} | saved


def place_loaded(
    state: dict[Any, Any], state_dict: dict[str, Any], parameters: list[Tensor]
) -> None:
    """Load our entries again. torch has cast 16-bit parameters' state to 16 bits, or kept the caller's own tensors."""
    indices = [index for group in state_dict["param_groups"] for index in group["params"]]
    owners = dict(zip(indices, parameters))
    for key, saved in state_dict["state"].items():
        if is_ours(key, saved):
            state[owners.get(key, key)] = loaded(saved, owners.get(key), parameters)


def warn_if_function_differs(
    state_dict: dict[str, Any], method: str, option: str, has_function: bool
) -> None:
    """A state_dict cannot hold a user's function, but it knows whether there was one."""
    had_function = state_dict["state"][KEY].get("has_function", has_function)
    if had_function and not has_function:
        message = (
            f"This state_dict was saved with a {option} of your own. Pass it to {method} again."
        )
    elif has_function and not had_function:
        message = f"This state_dict was saved without the {option} that this {method} has, so the steps may differ."
    else:
        return
    warnings.warn(message, stacklevel=2)


def refuse_distributed_checkpoint(method: str) -> None:
    """That package files all state under parameters' names, and would fail on ours with a bare KeyError."""
    frame: Any = inspect.currentframe()
    for _ in range(_CALLERS):
        if (
            frame is not None
            and frame.f_globals.get("__name__") == "torch.distributed.checkpoint.state_dict"
        ):
            raise TypeError(
                f"torch.distributed.checkpoint cannot hold {method}'s state, which spans all parameters and is the "
                "same on every rank. Save optimizer.state_dict() with torch.save on one rank."
            )
        frame = frame and frame.f_back


def check_loadable(state_dict: dict[str, Any], method: str, sizes: list[int]) -> None:
    saved = state_dict.get("state", {}).get(KEY)
    if saved is None:
        raise ValueError(
            f"This state_dict was not saved by torchsecond. Load the model only, and make a new {method}."
        )
    if saved["format"] > FORMAT:
        raise ValueError(
            f"This state_dict has format {saved['format']}; this release reads up to {FORMAT}. Upgrade torchsecond."
        )
    if saved["method"] != method:
        raise ValueError(
            f"This state_dict was saved by {saved['method']}, not {method}. Load it into that class."
        )
    if saved["sizes"] != sizes:
        raise ValueError(
            f"This state_dict is for parameters of sizes {saved['sizes']}, but this optimizer's are {sizes}. "
            "Build the optimizer on the same model."
        )
