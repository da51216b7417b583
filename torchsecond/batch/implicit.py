"""Makes a batch of minima differentiable, by the implicit function theorem.

At a minimum x the loss's gradient g is zero in the free variables, and stays so as the data change.
With the Hessian H, a change dg at fixed x, and a change db of the bounds that hold the others:

    dx = db                           for a variable that a bound holds,
    dx = −H_free⁻¹ (dg + H·db)        for the free ones.

`x + dx` is built from terms such as `g − g.detach()`, which are zero but carry the graph. So the
values are unchanged, and the first derivatives are exact. That is one step of Newton's method for
the changed data. A second one, from `x + dx`, makes the second derivatives exact too.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.protocol import ProblemsT
from torchsecond.batch.systems import DenseSystems, IterativeSystems, Products, times
from torchsecond.objective.modes import own_modes

# Conjugate gradients aim at a relative residual of the machine epsilon to this power. That keeps
# most digits of the gradient, and leaves the last ones to the rounding in the products.
_TOLERANCE_POWER = 0.7
# In exact arithmetic they need one product for each variable. Rounding may call for several.
_PRODUCTS_PER_VARIABLE = 10


class Derivatives(NamedTuple):
    """Of each problem's loss in its own variables."""

    gradient: Tensor
    """(problems, P), with a graph back to whatever the loss depends on."""
    hessian: Tensor | Products
    """(problems, P, P) or its products, without a graph."""
    gradient_at: Callable[[Tensor], Tensor] | None = None
    """As `gradient`, at a point that has a graph. With it, second derivatives are exact."""


@torch.enable_grad()
def autograd_derivatives(losses: Callable[[Tensor], Tensor], x: Tensor) -> Derivatives:
    """By double backward through `losses`, which maps (problems, P) to (problems,)."""
    x = x.detach().clone().requires_grad_()
    (gradient,) = torch.autograd.grad(losses(x).sum(), x, create_graph=True)
    # The problems are independent, so one pass gives the same row of every Hessian.
    rows = []
    for total in gradient.sum(0):
        (row,) = torch.autograd.grad(total, x, retain_graph=True, materialize_grads=True)
        rows.append(row)
    return Derivatives(gradient, torch.stack(rows, 1))


@torch.enable_grad()
def differentiable_minima(
    derivatives: Callable[[ProblemsT, Tensor], Derivatives],
    problems: ProblemsT,
    x: Tensor,
    converged: Tensor,
) -> Tensor:
    """The same numbers as `x`, with a graph.

    Args:
        derivatives: is given the problems that converged, and their minima.
        problems: with the graphs of their data and bounds.
        x: (problems, P).
        converged: (problems,). The others pass no gradient, and so cannot spoil a shared one.
    """
    rows = converged.nonzero()[:, 0]
    if not len(rows):
        return x.clone().requires_grad_()
    problems = problems.rows(rows)
    minima = x[rows]
    gradient, hessian, gradient_at = derivatives(problems, minima)

    gradient_change = gradient - gradient.detach()
    free = torch.ones_like(minima, dtype=torch.bool)
    change = torch.zeros_like(minima)
    if problems.bounds is not None:
        free = problems.bounds.free(minima, gradient.detach())
        change = _change_of_holding_bounds(problems.bounds, minima, free)
        products = partial(times, hessian) if isinstance(hessian, Tensor) else hessian
        gradient_change = gradient_change + _of_zero(products, change)
    solve = _solver(hessian, free, minima)
    change = change - _of_zero(solve, gradient_change)
    if gradient_at is not None:
        gradient = gradient_at(minima + change)
        change = change - _of_zero(solve, gradient - gradient.detach())
    return x.index_add(0, rows, change)


def _change_of_holding_bounds(bounds: Bounds, x: Tensor, free: Tensor) -> Tensor:
    """db, as (problems, P): zeros with the graph of the bound that holds each variable, if any."""
    holding = torch.where(x <= bounds.lower, bounds.lower, bounds.upper).masked_fill(free, 0)
    return holding - holding.detach()


@torch.no_grad()
def _solver(hessian: Tensor | Products, free: Tensor, like: Tensor) -> Products:
    """H⁻¹ in the free variables. If a dense H is singular, it leaves the flat directions alone."""
    epsilon = torch.finfo(like.dtype).eps
    zeros = torch.zeros_like(like)
    if isinstance(hessian, Tensor):
        dense = DenseSystems(hessian, free, epsilon, zeros, drops_flat=True)
        return lambda right_sides: dense.solve(right_sides).x

    most = _PRODUCTS_PER_VARIABLE * like.shape[1]
    iterative = IterativeSystems(hessian, free, zeros, epsilon**_TOLERANCE_POWER, most)

    def solve(right_sides: Tensor) -> Tensor:
        solution = iterative.solve(right_sides)
        if not solution.is_definite.all():
            warnings.warn(
                "The Hessian at the minimum is singular or nearly so, and the gradient through the "
                "minimum is inexact. Add a penalty that makes the minimum unique.",
                stacklevel=2,
            )
        return solution.x

    return solve


def _of_zero(operator: Products, zeros: Tensor) -> Tensor:
    """`operator(zeros)`. Only its graph matters, so the work is left to the backward pass."""
    return _SymmetricMap.apply(operator, zeros, True)


class _SymmetricMap(torch.autograd.Function):
    """A constant, linear map that is its own transpose."""

    @staticmethod
    def forward(context: Any, operator: Products, vectors: Tensor, are_zero: bool) -> Tensor:
        context.operator = operator
        if are_zero:
            return torch.zeros_like(vectors)
        with own_modes():
            return operator(vectors.detach())

    @staticmethod
    def backward(context: Any, gradients: Tensor) -> tuple[None, Tensor, None]:
        return None, _SymmetricMap.apply(context.operator, gradients, False), None
