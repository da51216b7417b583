"""Watches a closure run, to keep the graph that its backward() would free."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_BACKWARD_SIGNATURES = {call: inspect.signature(call) for call in (Tensor.backward, torch.autograd.backward)}

UNCONNECTED = (
    "The loss is not connected to the optimizer's parameters. Compute it inside the closure from those "
    "parameters, with no detach(), item() or no_grad() on the way."
)

Listener = Callable[[Callable[..., Any], tuple[Any, ...], dict[str, Any], Any], None]


def check_scalar(loss: Tensor) -> None:
    if loss.numel() != 1:
        raise ValueError(
            f"The closure's loss must be a scalar, but has shape {tuple(loss.shape)}. Reduce it with sum() or mean()."
        )
    if loss.is_complex():
        raise ValueError("The closure's loss must be real, but is complex. Use abs() or real.")


def gradient_stamps(parameters: list[Tensor]) -> list[tuple[int, int]]:
    """Changes whenever a `.grad` is replaced or written to."""
    return [(id(gradient), gradient._version) for tensor in parameters if (gradient := tensor.grad) is not None]


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) else [value]


class Tape(TorchFunctionMode):
    """Records the tensors on which backward() is called. The calls still run, so `.grad` is as usual.

    Args:
        parameters: the tensors being optimised.
        keep_graph: retain the graph of each backward() call.
        listener: called with every other torch function, its arguments and its result.
    """

    def __init__(self, parameters: list[Tensor], keep_graph: bool, listener: Listener | None = None) -> None:
        super().__init__()
        self.parameters = parameters
        self.keep_graph = keep_graph
        self.listener = listener
        self.roots: list[Tensor] = []
        self.seeds: list[Tensor | None] = []
        self.has_others = False
        """Whether some backward() missed the parameters, as that of a solver inside the closure does."""
        self.edited = False
        """Whether the closure changed `.grad` after its last backward(), as clipping does."""
        self._stamps: list[tuple[int, int]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._intercept(func, args, kwargs)
        result = func(*args, **kwargs)
        if self.listener is not None and not torch.compiler.is_compiling():
            self.listener(func, args, kwargs, result)
        return result

    def _intercept(self, func: Any, args: Any, kwargs: dict[str, Any]) -> None:
        given = dict(_BACKWARD_SIGNATURES[func].bind(*args, **kwargs).arguments)
        roots = _listed(given.pop("self" if func is Tensor.backward else "tensors"))
        seeds = given.pop("gradient" if func is Tensor.backward else "grad_tensors", None)
        self.backward(roots, [None] * len(roots) if seeds is None else _listed(seeds), **given)

    def backward(self, roots: list[Tensor], seeds: list[Any], **options: Any) -> None:
        for root, seed in zip(roots, seeds):
            if seed is None:
                check_scalar(root)
            if not root.requires_grad:
                raise ValueError(UNCONNECTED)
        before = gradient_stamps(self.parameters)
        try:
            retained: dict[str, Any] = {"retain_graph": True} if self.keep_graph else {}
            torch.autograd.backward(roots, seeds, **(options | retained))
        except RuntimeError as error:
            if not self.keep_graph or "donated buffer" not in str(error):
                raise
            raise GraphNotRetainable from error
        if (after := gradient_stamps(self.parameters)) == before:
            self.has_others = True
        else:
            self.roots += roots
            self.seeds += seeds
            self._stamps = after

    def close(self) -> None:
        self.edited = self._stamps != gradient_stamps(self.parameters)

    def gradients(self, inputs: Sequence[Any], create_graph: bool = False) -> Sequence[Tensor | None]:
        """The recorded loss's gradient in `inputs`; the graph stays."""
        seeds: Any = self.seeds
        with torch.enable_grad():
            return torch.autograd.grad(
                self.roots, inputs, seeds, retain_graph=True, create_graph=create_graph, allow_unused=True
            )


class GraphNotRetainable(RuntimeError):
    """A compiled backward pass reuses the graph's buffers, so it can run only once."""
