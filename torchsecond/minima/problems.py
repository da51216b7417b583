"""A batch of minimisations: their data, and each one's loss, gradient and Hessian."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.records import Rows, detached, select_rows
from torchsecond.minima.inputs import ArgumentLayout
from torchsecond.minima.probe import LossFunction, Traits, checked_loss
from torchsecond.objective.errors import is_numerical
from torchsecond.objective.parameters import from_real
from torchsecond.tables.caller import warn_caller


class _CollectedChecks(TorchFunctionMode):
    """Lets the argument checks of `torch.distributions` pass, and keeps each one's outcome.

    Under vmap, one problem that fails such a check would raise an error for all.
    """

    def __init__(self) -> None:
        super().__init__()
        self.outcomes: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") == "_is_all_true":
            self.outcomes.append(args[0].all())
            return True
        return func(*args, **(kwargs or {}))


class Function:
    """The user's f, for flat real variables and many problems at once.

    Args:
        shape, dtype: of the x that f takes.
    """

    def __init__(
        self,
        f: LossFunction,
        shape: torch.Size,
        dtype: torch.dtype,
        layout: ArgumentLayout,
        traits: Traits,
    ) -> None:
        self._f = f
        self._shape = shape
        self._dtype = dtype
        self._layout = layout
        self.traits = traits
        self._can_map = True

    def shaped(self, x: Tensor) -> Tensor:
        """Flat variables, behind any batch dimension, as f takes them."""
        if self._dtype.is_complex:
            return from_real(x.reshape(*x.shape[:-1], *self._shape, 2), self._dtype)
        return x.reshape((*x.shape[:-1], *self._shape)).to(self._dtype)

    def losses(self, x: Tensor, args: tuple[Tensor, ...]) -> Tensor:
        """(problems,). NaN for a problem on which f raises a numerical error."""
        if len(x) > 1 and self._can_map:
            try:
                return torch.vmap(self._loss_under_vmap)(x.clone(), *args)
            except Exception as error:
                if isinstance(error, torch.OutOfMemoryError):
                    raise
                if is_numerical(error):
                    return self._by_halves(x, args)
                # The first sentence of the error.
                cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
            # A fault in f itself is raised here, before vmap is blamed.
            losses = self._one_by_one(x, args)
            self._can_map = False
            warn_caller(
                f"vmap cannot map f ({cause}), so it runs problem by problem, which is far slower. "
                "Use torch.where in place of a branch on a value, and avoid item() and masks."
            )
            return losses
        return self._one_by_one(x, args)

    def _loss(self, x: Tensor, *args: Tensor) -> Tensor:
        loss = checked_loss(self._f(self.shaped(x), *self._layout.filled(args)))
        if not isinstance(loss, Tensor):
            return torch.full((), loss, dtype=x.dtype, device=x.device)
        return loss.reshape(()).to(x.dtype)

    def _loss_under_vmap(self, x: Tensor, *args: Tensor) -> Tensor:
        with _CollectedChecks() as checks:
            loss = self._loss(x, *args)
        for has_passed in checks.outcomes:
            loss = torch.where(has_passed, loss, math.nan)
        return loss

    def _by_halves(self, x: Tensor, args: tuple[Tensor, ...]) -> Tensor:
        """Finds the few problems at fault, without giving up vmap for the rest."""
        halves = slice(len(x) // 2), slice(len(x) // 2, None)
        return torch.cat(
            [self.losses(x[rows], tuple(arg[rows] for arg in args)) for rows in halves]
        )

    def _one_by_one(self, x: Tensor, args: tuple[Tensor, ...]) -> Tensor:
        losses = []
        for row, own_x in enumerate(x):
            try:
                losses.append(self._loss(own_x.clone(), *(arg[row] for arg in args)))
            except Exception as error:
                if not is_numerical(error):
                    raise
                losses.append(x.new_full((), math.nan))
        return torch.stack(losses)


class Point(NamedTuple):
    """A point of each problem."""

    x: Tensor
    loss: Tensor
    gradient: Tensor

    def is_finite(self) -> Tensor:
        return self.loss.isfinite() & (self.x.isfinite() & self.gradient.isfinite()).all(1)


class Spent(NamedTuple):
    """Each problem's counts."""

    iterations: Tensor
    evaluations: Tensor


class Problems(NamedTuple):
    """A `batch.protocol.Problems`, each in P flat, real variables."""

    function: Function
    start: Tensor
    """(problems, P), within the bounds."""
    bounds: Bounds | None
    args: tuple[Tensor, ...]
    """The tensors among f's arguments, each with a row for each problem."""
    spent: Spent
    """On the way to `start`."""
    peak: Tensor
    """(problems, P): the largest magnitude of each variable on the way to `start`."""

    def rows(self, rows: Rows) -> "Problems":
        args = tuple(arg[rows] for arg in self.args)
        return select_rows(self, rows)._replace(args=args)

    def detached(self) -> "Problems":
        return detached(self)._replace(args=tuple(arg.detach() for arg in self.args))

    @property
    def epsilon(self) -> float:
        return self.function.traits.epsilon

    def clamp(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else self.bounds.clamp(x)

    def free(self, point: Point) -> Tensor:
        if self.bounds is None:
            return torch.ones_like(point.x, dtype=torch.bool)
        return self.bounds.free(point.x, point.gradient)

    def free_gradient(self, point: Point) -> Tensor:
        """Zero where a bound holds the variable."""
        return point.gradient if self.bounds is None else point.gradient * self.free(point)

    def losses(self, x: Tensor) -> Tensor:
        return self.function.losses(x, self.args)

    def evaluate(self, x: Tensor) -> Point:
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            losses = self.losses(leaf)
            return Point(x, losses.detach(), gradient_of(losses, leaf))

    @torch.enable_grad()
    def gradient_with_graph(self, x: Tensor) -> Tensor:
        """The graph leads to x, and to whatever else the losses depend on."""
        if not x.requires_grad:
            x = x.detach().requires_grad_()
        # Without a node of its own, x would also collect what reaches it through the data.
        variables = x.clone()
        return gradient_of(self.losses(variables), variables, create_graph=True)


def gradient_of(losses: Tensor, x: Tensor, create_graph: bool = False) -> Tensor:
    """Each problem's in its own row of x. It frees no graph, as f may close over one."""
    if not losses.requires_grad:
        return torch.zeros_like(x)
    seeds = torch.ones_like(losses)
    (gradient,) = torch.autograd.grad(
        losses, x, seeds, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )
    return gradient
