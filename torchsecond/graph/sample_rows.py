"""Gives J one row for each sample, in place of one for each of the sample's outputs.

Take a sample whose outputs have the residuals r and the rows J. It gets the single residual
ρ = ‖r‖ and the single row rᵀJ/ρ, which is the gradient of ρ. Then Jᵀr is still the loss's
gradient, and J takes one backward pass however many outputs there are. The curvature *along* the
sample's error r is kept, and that *across* it is lost.

A softmax first has its curvature replaced by the upper bound w/2 (Böhning 1992), where w is its
weight in the loss. Its true curvature is near zero at a confident mistake, so that the step would
try to move that one sample's logits without limit. With the bound, every sample has the same say.

Samples are taken to lie along the first dimension. Where they do not, the gradient is still right.
"""

import math
from typing import TypeGuard

import torch
from torch import Tensor

from torchsecond.graph.terms import BlockTerm, SoftmaxTerm, Term


def has_bounded_curvature(term: Term) -> TypeGuard[SoftmaxTerm]:
    """Whether merging replaces the term's curvature by an upper bound.

    That takes the softmax's whole slope, which a `log_softmax` has and a `logsumexp` lacks.
    """
    return isinstance(term, SoftmaxTerm) and term.slope is not None


def outputs_to_merge(term: Term) -> int:
    """How many of the term's rows `one_row_per_sample` merges into one; 1 if it merges none."""
    # Merging takes the slope as root × residual, entry by entry. That needs a diagonal L, which
    # only `Term` itself has. A bounded softmax brings its own slope, and its bound is diagonal.
    if type(term) is Term or has_bounded_curvature(term):
        return math.prod(term.residual.shape[1:])
    return 1


def one_row_per_sample(term: Term) -> Term:
    """The merged term, with a residual of (samples, 1) and a root of (samples, 1, outputs)."""
    if outputs_to_merge(term) == 1:
        return term
    if has_bounded_curvature(term):
        assert term.slope is not None
        slope = term.slope
        # The root is √(wp), and the probabilities p sum to 1. So w is the root's sum of squares.
        bound = term.root.square().sum(term.dims, keepdim=True) / 2
        residuals = slope / bound.clamp_min_(torch.finfo(bound.dtype).tiny).sqrt_()
        carries_slope: Tensor | bool = True
    else:
        slope = term.root * term.residual
        residuals = term.residual
        carries_slope = term.carries_slope
    norms = torch.linalg.vector_norm(residuals.flatten(1), dim=1, keepdim=True)
    # With the slope Lᵀr, the merged root is rᵀL/ρ. A sample without any error gets a row of zeros.
    root = torch.where(norms > 0, slope.flatten(1) / norms, 0)
    return BlockTerm(term.edges, root[:, None], norms, carries_slope)


def loss_across_errors(terms: list[Term], residuals: Tensor) -> Tensor:
    """The part of a sum of squares, at another point, that the merged rows cannot see.

    For each sample, that is half the squared norm of the new residuals' component orthogonal to
    the old ones.

    Args:
        terms: at the old point, before they were merged.
        residuals: those of the same terms at the other point, end to end.
    """
    total = residuals.new_zeros(())
    sizes = [term.residual.numel() for term in terms]
    for term, part in zip(terms, residuals.split(sizes)):
        if outputs_to_merge(term) > 1:
            tiny = torch.finfo(part.dtype).tiny
            directions = torch.nn.functional.normalize(term.residual.flatten(1), eps=tiny)
            errors = part.view(directions.shape)
            along = directions * (errors * directions).sum(1, keepdim=True)
            total += (errors - along).square().sum() / 2
    return total
