"""Watches a closure run, to keep the graph that its backward() would free."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_BACKWARD_SIGNATURES = {
    call: inspect.signature(call) for call in (Tensor.backward, torch.autograd.backward)
}
_GET_GRAD, _SET_GRAD = Tensor.__base__.grad.__get__, Tensor.__base__.grad.__set__  # type: ignore[union-attr]

UNCONNECTED = (
    "The loss is not connected to the optimizer's parameters. Compute it inside the closure from those "
    "parameters, with no detach(), item() or no_grad() on the way, and call requires_grad_() on those to be fitted."
)

Runner = Callable[[Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]
"""Calls a torch function on the closure's behalf, given it and its arguments."""


def run_as_written(func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return func(*args, **kwargs)


def check_scalar(loss: Tensor) -> None:
    if loss.numel() != 1:
        raise ValueError(
            f"The closure's loss must be a scalar, but has shape {tuple(loss.shape)}. Reduce it with sum() or mean()."
        )
    if loss.is_complex():
        raise ValueError("The closure's loss must be real, but is complex. Use abs() or real.")


def gradient_stamps(parameters: list[Tensor]) -> list[tuple[int, int]]:
    """Changes whenever a `.grad` is replaced or written to."""
    return [
        (id(gradient), gradient._version)
        for tensor in parameters
        if (gradient := tensor.grad) is not None
    ]


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) else [value]


@contextmanager
def unhooked(tensors: Sequence[Any]) -> Iterator[None]:
    """Keep the tensors' gradient hooks, which are meant for the loss's gradient, out of other passes."""
    hooked = [
        (hooks, hooks.copy())
        for tensor in tensors
        if (hooks := getattr(tensor, "_backward_hooks", None))
    ]
    for hooks, _ in hooked:
        hooks.clear()
    try:
        yield
    finally:
        for hooks, kept in hooked:
            hooks.update(kept)


class Tape(TorchFunctionMode):
    """Records the tensors on which backward() is called. The calls still run, so `.grad` is as usual.

    Args:
        parameters: the tensors being optimised.
        keep_graph: retain the graph of each backward() call.
        runner: makes every other call.
        lazy: put backward() off until `catch_up`, or until the closure looks at a gradient.
    """

    def __init__(
        self,
        parameters: list[Tensor],
        keep_graph: bool,
        runner: Runner = run_as_written,
        lazy: bool = False,
    ) -> None:
        super().__init__()
        self.parameters = parameters
        self.keep_graph = keep_graph
        self.runner = runner
        self.lazy = lazy
        self.roots: list[Tensor] = []
        self.seeds: list[Tensor | None] = []
        self.has_others = False
        """Whether some backward() missed the parameters, as that of a solver inside the closure does."""
        self.handles_gradients = any(
            p._backward_hooks or p._post_accumulate_grad_hooks for p in parameters
        )
        """Whether the closure or a hook had its hands on a gradient, and so may have changed it."""
        self.put_off: list[tuple[list[Tensor], list[Any], dict[str, Any]]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._intercept(func, args, kwargs)
        if torch.compiler.is_compiling():
            return func(*args, **kwargs)
        if func in (_GET_GRAD, _SET_GRAD):
            self.catch_up()
            gradient = func(*args)
            self.handles_gradients |= gradient is not None or (
                len(args) > 1 and args[1] is not None
            )
            return gradient
        self.handles_gradients |= func is Tensor.register_hook
        return self.runner(func, args, kwargs)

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
        self.put_off.append((roots, seeds, options))
        if self.handles_gradients or not self.lazy:
            self.catch_up()

    @property
    def called_on(self) -> list[Tensor]:
        """The roots, with those whose pass is put off."""
        return self.roots + [root for roots, _, _ in self.put_off for root in roots]

    def catch_up(self) -> None:
        """Run the backward passes that were put off."""
        while self.put_off:
            roots, seeds, options = self.put_off.pop(0)
            before = gradient_stamps(self.parameters)
            try:
                retained: dict[str, Any] = {"retain_graph": True} if self.keep_graph else {}
                torch.autograd.backward(roots, seeds, **(options | retained))
            except RuntimeError as error:
                if not self.keep_graph or "donated buffer" not in str(error):
                    raise
                raise GraphNotRetainable from error
            if gradient_stamps(self.parameters) == before:
                self.has_others = True
            else:
                self.roots += roots
                self.seeds += seeds

    def gradients(
        self, inputs: Sequence[Any], create_graph: bool = False
    ) -> Sequence[Tensor | None]:
        """The recorded loss's gradient in `inputs`; the graph stays."""
        seeds: Any = self.seeds
        with torch.enable_grad(), unhooked(inputs):
            return torch.autograd.grad(
                self.roots,
                inputs,
                seeds,
                retain_graph=True,
                create_graph=create_graph,
                allow_unused=True,
            )


class GraphNotRetainable(RuntimeError):
    """A compiled backward pass reuses the graph's buffers, so it can run only once."""
