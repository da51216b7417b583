"""Makes a batch of minima differentiable, by the implicit function theorem.

At a minimum x the loss's gradient g is zero in the free variables, and stays so as the data change.
With the Hessian H, a change dg at fixed x, and a change db of the bounds that hold the others:

    dx = db                           for a variable that a bound holds,
    dx = −H_free⁻¹ (dg + H·db)        for the free ones.

`x + dx` is built from terms such as `g − g.detach()`, which are zero but carry the graph. So the
values are unchanged, and the first derivatives are exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.protocol import ProblemsT


class Derivatives(NamedTuple):
    """Of each problem's loss in its own variables."""

    gradient: Tensor
    """(problems, P), with a graph back to whatever the loss depends on."""
    hessian: Tensor
    """(problems, P, P), without a graph."""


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
    gradient, hessian = derivatives(problems, minima)

    gradient_change = gradient - gradient.detach()
    free = torch.ones_like(minima, dtype=torch.bool)
    bound_change = torch.zeros_like(minima)
    if problems.bounds is not None:
        free = problems.bounds.free(minima, gradient.detach())
        bound_change = _change_of_holding_bounds(problems.bounds, minima, free)
        gradient_change = gradient_change + (hessian @ bound_change[..., None])[..., 0]
    return x.index_add(0, rows, bound_change - _solve_free(hessian, gradient_change, free))


def _change_of_holding_bounds(bounds: Bounds, x: Tensor, free: Tensor) -> Tensor:
    holding = torch.where(x <= bounds.lower, bounds.lower, bounds.upper).masked_fill(free, 0)
    return holding - holding.detach()


def _solve_free(hessian: Tensor, right_side: Tensor, free: Tensor) -> Tensor:
    """H⁻¹·right_side in the free variables, and zero in the rest.

    The system is scaled to a unit diagonal, so that the variables' units do not matter.
    """
    diagonal = hessian.diagonal(0, 1, 2).abs()
    takes_part = free & (diagonal > 0)
    units = torch.where(takes_part, diagonal.rsqrt(), 0)
    scaled = hessian * units[:, None] * units[..., None] + (~takes_part).diag_embed()
    solution = torch.linalg.solve_ex(scaled, (units * right_side)[..., None]).result
    return units * solution[..., 0]
