"""One row of J for each sample, in place of one for each of its outputs.

A sample whose outputs have the residuals r and the rows J gets the one residual ρ = ‖r‖ and the one row rᵀJ/ρ: its
part of the model *along* its error. Then Jᵀr is still the gradient, and J takes one backward pass, however many
outputs there are. What is lost is the curvature *across* the error.

Samples are taken to lie along the first dimension. Where they do not, the gradient is still right.
"""

import math

import torch
from torch import Tensor

from torchsecond.graph.terms import BlockTerm, SoftmaxTerm, Term


def outputs_to_merge(term: Term) -> int:
    """How many of the term's rows `one_row_per_sample` makes into one. 1 if it leaves the term as it is."""
    has_slope = term.slope is not None if isinstance(term, SoftmaxTerm) else type(term) is Term
    return math.prod(term.residual.shape[1:]) if has_slope else 1


def one_row_per_sample(term: Term) -> Term:
    """The term with a residual of shape (samples, 1), and a block of L of shape (1, outputs) for each sample."""
    if outputs_to_merge(term) == 1:
        return term
    if isinstance(term, SoftmaxTerm):
        assert term.slope is not None
        slope = term.slope
        # The true class may have a probability of zero. A floor on its curvature lets the residual carry its slope.
        limits = torch.finfo(slope.dtype)
        curvature = torch.maximum(term.root.square(), limits.eps * slope.abs()).clamp_min_(
            limits.tiny
        )
        residuals = slope / curvature.sqrt_()
        carries_slope: Tensor | bool = True
    else:
        slope = term.root * term.residual
        residuals = term.residual
        carries_slope = term.carries_slope
    length = torch.linalg.vector_norm(residuals.flatten(1), dim=1, keepdim=True)
    root = torch.where(length > 0, slope.flatten(1) / length, 0)
    return BlockTerm(term.edges, root[:, None], length, carries_slope)


def loss_across_errors(terms: list[Term], residuals: Tensor) -> Tensor:
    """The part of a sum of squares at another point that the merged rows cannot see.

    Args:
        terms: before they were merged.
        residuals: theirs at that other point, end to end.
    """
    total = residuals.new_zeros(())
    for term, part in zip(terms, residuals.split([term.residual.numel() for term in terms])):
        if outputs_to_merge(term) > 1:
            directions = torch.nn.functional.normalize(
                term.residual.flatten(1), eps=torch.finfo(part.dtype).tiny
            )
            errors = part.view(directions.shape)
            across = errors - directions * (errors * directions).sum(1, keepdim=True)
            total += across.square().sum() / 2
    return total
