"""Watches a closure run, to keep the graph that its backward() would free.

Second derivatives need the loss's graph, but an ordinary closure calls backward() and so frees it.
A `Tape` is a `TorchFunctionMode`: while it is active, torch passes every call through it. It adds
`retain_graph=True` to each backward(), and notes its arguments. Nothing in torch is patched.

A *root* is a tensor on which backward() is called. Its *seed* is the `gradient` argument of that
call, which is None for a scalar loss.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.overrides import TorchFunctionMode

_Item = TypeVar("_Item")

_BACKWARD_SIGNATURES = {
    call: inspect.signature(call) for call in (Tensor.backward, torch.autograd.backward)
}
# The functions that a mode is given when `.grad` is read or assigned.
_GET_GRAD = Tensor.__base__.grad.__get__  # type: ignore[union-attr]
_SET_GRAD = Tensor.__base__.grad.__set__  # type: ignore[union-attr]

UNCONNECTED_LOSS = (
    "The loss is not connected to the optimizer's parameters. Compute it inside the closure from "
    "those parameters, with no detach(), item() or no_grad() on the way, and call requires_grad_() "
    "on those to be fitted."
)

Runner = Callable[[Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]
"""Calls a torch function on the closure's behalf, given the function and its arguments."""

GradientStamps = list[tuple[int, int]]
"""The identity and the version counter of each `.grad` that is set."""


class GraphNotRetainable(RuntimeError):
    """A compiled backward pass overwrites the graph's saved tensors, so it can run only once.

    torch calls such a tensor a "donated buffer", and refuses `retain_graph=True` if there is one.
    """


class BackwardCall(NamedTuple):
    """The arguments of one call of backward()."""

    roots: list[Tensor]
    seeds: list[Tensor | None]
    options: dict[str, Any]
    """The other keyword arguments, which are passed on to torch."""


def run_as_written(func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The `Runner` that changes nothing."""
    return func(*args, **kwargs)


def check_scalar(loss: Tensor) -> None:
    if loss.numel() != 1:
        raise ValueError(
            f"The closure's loss must be a scalar, but has shape {tuple(loss.shape)}. "
            "Reduce it with sum() or mean()."
        )
    if loss.is_complex():
        raise ValueError("The closure's loss must be real, but is complex. Use abs() or real.")


def gradient_stamps(parameters: list[Tensor]) -> GradientStamps:
    """A value that changes whenever a `.grad` is replaced or written to. It reads no tensor."""
    return [
        (id(gradient), gradient._version)
        for tensor in parameters
        if (gradient := tensor.grad) is not None
    ]


def _as_list(value: _Item | Sequence[_Item]) -> list[_Item]:
    return list(value) if isinstance(value, Sequence) else [value]


@contextmanager
def unhooked(tensors: Sequence[Tensor | GradientEdge]) -> Iterator[None]:
    """Remove the tensors' gradient hooks within the block.

    A user's hook is meant for the gradient of the loss, and would corrupt any other pass. An item
    that is a `GradientEdge` is skipped.
    """
    saved = []
    for tensor in tensors:
        hooks = getattr(tensor, "_backward_hooks", None)
        if hooks:
            saved.append((hooks, hooks.copy()))
    for hooks, _ in saved:
        hooks.clear()
    try:
        yield
    finally:
        for hooks, entries in saved:
            hooks.update(entries)


class Tape(TorchFunctionMode):
    """Records the calls of backward() in a block. They still run, so `.grad` is as usual.

    Args:
        parameters: the tensors being optimised.
        keep_graph: retain the graph of each backward() call.
        runner: makes the closure's other torch calls, and may replace them, as `graph.unfused`
            does. It is not given accesses to `.grad`, or calls that are being compiled.
        defers_backward: hold each backward() until `run_deferred`, or until the closure reads or
            assigns a `.grad`. Once `handles_gradients` is set, later calls run at once.

    Attributes:
        roots, seeds: those of the backward passes that have run and have reached the parameters.
        deferred: the backward passes that are still to run.
        has_unrelated_backward: whether some backward pass did not reach the parameters, as happens
            with a solver inside the closure.
        handles_gradients: whether the closure or a hook had access to a gradient, and so may have
            changed it.
    """

    def __init__(
        self,
        parameters: list[Tensor],
        keep_graph: bool,
        runner: Runner = run_as_written,
        defers_backward: bool = False,
    ) -> None:
        super().__init__()
        self.parameters = parameters
        self.keep_graph = keep_graph
        self.runner = runner
        self.defers_backward = defers_backward
        self.roots: list[Tensor] = []
        self.seeds: list[Tensor | None] = []
        self.deferred: list[BackwardCall] = []
        self.has_unrelated_backward = False
        self.handles_gradients = any(
            tensor._backward_hooks or tensor._post_accumulate_grad_hooks for tensor in parameters
        )

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Record backward(), note any access to a gradient, and give other calls to the runner."""
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._intercept_backward(func, args, kwargs)
        if torch.compiler.is_compiling():
            return func(*args, **kwargs)
        if func in (_GET_GRAD, _SET_GRAD):
            self.run_deferred()
            gradient = func(*args)  # `args` is the tensor and, in an assignment, its new gradient.
            # Reading or assigning None, as zero_grad() does, gives no access to a gradient.
            assigns_gradient = len(args) > 1 and args[1] is not None
            if gradient is not None or assigns_gradient:
                self.handles_gradients = True
            return gradient
        if func is Tensor.register_hook:
            self.handles_gradients = True
        return self.runner(func, args, kwargs)

    def _intercept_backward(self, func: Any, args: Any, kwargs: dict[str, Any]) -> None:
        """Pass a call of `Tensor.backward` or `torch.autograd.backward` on to `self.backward`."""
        arguments = dict(_BACKWARD_SIGNATURES[func].bind(*args, **kwargs).arguments)
        if func is Tensor.backward:
            roots = _as_list(arguments.pop("self"))
            seeds = arguments.pop("gradient", None)
        else:
            roots = _as_list(arguments.pop("tensors"))
            seeds = arguments.pop("grad_tensors", None)
        seeds = [None] * len(roots) if seeds is None else _as_list(seeds)
        self.backward(roots, seeds, **arguments)

    def backward(self, roots: list[Tensor], seeds: list[Tensor | None], **options: Any) -> None:
        """As `torch.autograd.backward`, but recorded, and perhaps deferred."""
        for root, seed in zip(roots, seeds):
            if seed is None:
                check_scalar(root)
            if not root.requires_grad:
                raise ValueError(UNCONNECTED_LOSS)
        self.deferred.append(BackwardCall(roots, seeds, options))
        if self.handles_gradients or not self.defers_backward:
            self.run_deferred()

    @property
    def called_on(self) -> list[Tensor]:
        """`roots`, and the roots of the deferred passes."""
        return self.roots + [root for call in self.deferred for root in call.roots]

    def run_deferred(self) -> None:
        """Run the deferred backward passes in order, and record those that write to a `.grad`."""
        while self.deferred:
            roots, seeds, options = self.deferred.pop(0)
            if self.keep_graph:
                options = options | {"retain_graph": True}
            stamps_before = gradient_stamps(self.parameters)
            try:
                torch.autograd.backward(roots, seeds, **options)
            except RuntimeError as error:
                if not self.keep_graph or "donated buffer" not in str(error):
                    raise
                raise GraphNotRetainable from error
            if gradient_stamps(self.parameters) == stamps_before:
                self.has_unrelated_backward = True
            else:
                self.roots += roots
                self.seeds += seeds

    def gradients(
        self, inputs: Sequence[Tensor] | Sequence[GradientEdge], create_graph: bool = False
    ) -> Sequence[Tensor | None]:
        """The recorded loss's gradient in each input, or None if it is unused. The graph stays."""
        with torch.enable_grad(), unhooked(inputs):
            return torch.autograd.grad(
                self.roots,
                inputs,
                self.seeds,
                retain_graph=True,
                create_graph=create_graph,
                allow_unused=True,
            )
