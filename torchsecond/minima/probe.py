"""Calls f on one problem before the work begins, to refuse a faulty f and to learn its traits."""

import math
import traceback
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsecond.gradient_check import check_gradient
from torchsecond.graph import nodes
from torchsecond.graph.pullback import entries_of
from torchsecond.objective.errors import is_numerical
from torchsecond.tables.caller import warn_caller

LossFunction = Callable[..., object]
"""The user's f. It takes x and then `args`, and `checked_loss` checks what it returns."""

_USE_TORCH = (
    "minimize takes the derivatives of f from autograd. Write f in torch operations, such as "
    "torch.exp and x.sum() for np.exp and np.sum. Pass its arrays in args, where they become "
    "tensors."
)
# Autograd loses sight of a value that passes through one of these.
_LEAVING_AUTOGRAD = {"__float__", "item", "tolist", "detach", "numpy", "__array__"}


class Traits(NamedTuple):
    """Of f's graph for one problem."""

    entries: int
    """How many numbers it holds."""
    epsilon: float
    """Of the least precise dtype in it."""
    has_custom_function: bool
    """Autograd's second derivative of one may be wrong in silence."""


class _Watch(TorchFunctionMode):
    """Notes whether f takes a value that requires grad out of autograd."""

    def __init__(self) -> None:
        super().__init__()
        self.has_left_autograd = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _LEAVING_AUTOGRAD and args[0].requires_grad:
            self.has_left_autograd = True
        return func(*args, **(kwargs or {}))


def probe(f: LossFunction, calls: Iterable[tuple[Tensor, tuple[object, ...]]]) -> Traits | None:
    """The traits, from the first of these pairs of x and `args` at which f builds a graph.

    None if at each it raises a numerical error, or returns a plain infinity or NaN.
    """
    has_constant_loss = False
    for start, args in calls:
        x = start.detach().clone().requires_grad_()
        watch = _Watch()
        try:
            with torch.enable_grad(), watch:
                output = f(x.clone(), *args)
        except Exception as error:
            if _comes_from_numpy(error):
                raise TypeError(f"f treats x as a NumPy array, but {_USE_TORCH}") from error
            if is_numerical(error):
                continue
            raise
        loss = checked_loss(output)
        graph = list(nodes.walk([loss.grad_fn])) if isinstance(loss, Tensor) else []
        if not any(getattr(node, "variable", None) is x for node in graph):
            has_constant_loss = has_constant_loss or math.isfinite(loss)
            continue
        if watch.has_left_autograd:
            _warn_if_gradient_is_partial(f, x, args)
        return _traits_of(graph)
    if has_constant_loss:
        raise TypeError(
            "The result of f has no autograd graph back to x, as after NumPy, math, item() or "
            f"torch.tensor(). {_USE_TORCH}"
        )
    return None


def checked_loss(loss: object) -> Tensor | float:
    """What f returned, if it is a real scalar. A branch of f may return a plain number."""
    if isinstance(loss, Tensor) and loss.numel() != 1:
        raise ValueError(
            f"f must return a scalar for one problem, but returns the shape {tuple(loss.shape)}. "
            "Reduce it with sum(); for a problem in each row of x0, pass batched=True."
        )
    if isinstance(loss, Tensor) and loss.is_complex():
        raise ValueError("f must return a real loss, but returns a complex one. Use abs() or real.")
    if not isinstance(loss, Tensor | float | int):
        raise TypeError(f"f must return a scalar tensor, not {type(loss).__name__}. {_USE_TORCH}")
    return loss


def _comes_from_numpy(error: Exception) -> bool:
    """Whether f gave a tensor to NumPy or SciPy, or asked it for an attribute of an array."""
    modules = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    is_inside = any(module.partition(".")[0] in ("numpy", "scipy") for module in modules)
    if isinstance(error, AttributeError) and isinstance(error.obj, Tensor):
        return hasattr(np.ndarray, error.name or "")
    return is_inside or "numpy" in str(error).lower()


def _warn_if_gradient_is_partial(f: LossFunction, x: Tensor, args: tuple[object, ...]) -> None:
    """Warn only if differences disagree, as a value may leave autograd for a branch or a log."""

    def closure() -> object:
        loss = f(x.clone(), *args)
        if isinstance(loss, Tensor) and loss.requires_grad:
            loss.backward(inputs=[x])
        return loss

    try:
        check = check_gradient(closure, [x])
    except ValueError:  # The start, or a point beside it, is not finite.
        return
    if math.isfinite(check.error) and not check.passed:
        warn_caller(
            "f takes a value out of autograd, by NumPy, math, item() or detach(), and its gradient "
            f"at x0 disagrees with finite differences. The result may be no minimum. {_USE_TORCH}"
        )


def _traits_of(graph: list[nodes.Node]) -> Traits:
    epsilon = max(
        torch.finfo(nodes.output_dtype(node)).eps for node in graph if nodes.output_count(node)
    )
    return Traits(entries_of(graph), epsilon, any(map(nodes.is_custom, graph)))
