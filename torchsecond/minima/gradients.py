"""Gives the minima and their losses a graph back to the data and the bounds."""

import torch
from torch import Tensor

from torchsecond.batch.implicit import Derivatives, differentiable_minima
from torchsecond.linalg.vectors import random_like
from torchsecond.minima.hessians import MOST_DENSE_VARIABLES, Hessians
from torchsecond.minima.problems import Problems

# `needs_graph` evaluates this many problems at a time, which bounds its memory.
_PROBLEMS_PER_LOOK = 4096
# Autograd's Hessian product is wrong if it is farther than this share from that by differences.
_MOST_DISAGREEMENT = 0.01


@torch.enable_grad()
def needs_graph(problems: Problems, x: Tensor) -> bool:
    """Whether a bound, an argument or a tensor that f uses requires a gradient."""
    if any(tensor.requires_grad for tensor in (*problems.args, *(problems.bounds or ()))):
        return True
    for first in range(0, len(x), _PROBLEMS_PER_LOOK):
        rows = slice(first, first + _PROBLEMS_PER_LOOK)
        if problems.rows(rows).losses(x[rows]).requires_grad:
            return True
    return False


@torch.enable_grad()
def with_graphs(
    problems: Problems, x: Tensor, losses: Tensor, converged: Tensor
) -> tuple[Tensor, Tensor]:
    """The same numbers as `x` and `losses`. A problem that has not converged passes no gradient."""
    x = differentiable_minima(_derivatives, problems, x, converged)
    rows = converged.nonzero()[:, 0]
    if not len(rows):
        return x, losses.clone().requires_grad_()
    # The term that is added is zero, but carries the graph of the losses at the minima.
    again = problems.rows(rows).losses(x[rows])
    return x, losses.index_add(0, rows, again - again.detach())


def _derivatives(problems: Problems, x: Tensor) -> Derivatives:
    """The gradients at the minima x with their graph, and the Hessians without one."""
    constant = problems.detached()
    with torch.no_grad():
        hessians = Hessians(constant, x, trusts_autograd=True)
        if problems.function.traits.has_custom_function:
            _check_second_derivatives(constant, x, hessians)
        hessian = hessians.dense() if x.shape[1] <= MOST_DENSE_VARIABLES else hessians.times
    return Derivatives(problems.gradient_with_graph(x), hessian, problems.gradient_with_graph)


def _check_second_derivatives(problems: Problems, x: Tensor, hessians: Hessians) -> None:
    """Raise a ValueError if autograd's product with a random vector disagrees with differences."""
    vectors = random_like(x[0], 0) * x.abs().masked_fill(x == 0, 1)
    # Multiplying by `vectors` again gives every entry the units of the loss.
    measured = Hessians.by_differences(problems, x, vectors) * vectors
    errors = (hessians.times(vectors) * vectors - measured).abs().amax(1)
    if (errors > _MOST_DISAGREEMENT * measured.abs().amax(1)).any():
        raise ValueError(
            "The gradient through a minimum needs second derivatives of f, but a custom function "
            "in f has none, or wrong ones. Write its backward in torch operations; or, if you need "
            "no such gradient, call minimize under torch.no_grad()."
        )
