"""The least damping under which momentum does not overshoot, where samples have little in common.

Momentum repeats each batch's step on the batches that follow. In all, the step is taken
share/(1 − μ) times, where `share` is the part of the velocity that one move takes. With a quarter,
that is 2.5 times at μ = 0.9. Usually this does no harm: the rows of J point in few directions, so
the next batches see the repeats and cancel what is too much.

In a net that memorises a signal, or a table of embeddings, the rows are nearly orthogonal. No later
batch sees the repeats, and a batch that was fitted fully ends with larger errors than it began
with. The trial cannot show that, as it takes just one share of the step.

1. Estimate the rows' *overlap*: the mean of (Jᵢ·Jⱼ)² over pairs of different rows, divided by κ²,
   where κ is the mean of Jᵢ·Jᵢ. Its reciprocal is the *effective rank* tr(G)²/tr(G²), with G the
   JᵀJ of all the data.
2. If that rank is high, JJᵀ is near κI, and so a step fits the share κ/(κ + λ) of each residual.
   Its repeats fit the whole residual, and no more, at λ = κ·(repeats − 1).
3. Hold λ above a multiple of that. The multiple grows from zero over a run's first batches, as the
   long steps gain more than they spoil at first.

All inner products are in the metric of the damping: Jᵢ·Jⱼ stands for Jᵢ·diag(1/scale)·Jⱼ.
"""

import math

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.linalg.vectors import random_like
from torchsecond.search.levenberg.state import DampingState

# The effective rank counts as high above both this number and this share of a batch's rows. Small
# nets with tanh or ReLU have 3 to 40, sine nets on a picture 150 to 1,500, and embeddings more.
_HIGH_RANK = 100
_HIGH_RANK_PER_ROW = 0.25
# The least λ ends at this multiple of that in step 2. The eigenvalues of JJᵀ spread about κ, and
# the larger ones overshoot first.
_MARGIN = 1.5
# It gets there over this many batches. On sine nets, any from 350 to 650 serves about equally well.
_BATCHES_TO_FULL_DAMPING = 500
# One estimate of the overlap is noisy, so it enters a running mean with this weight.
_LATEST_OVERLAP_WEIGHT = 0.25


def estimate_overlap(matrix: GaussNewtonMatrix, scale: Tensor, trace: Tensor, seed: int) -> Tensor:
    """Step 1, as a tensor of shape (). It is NaN if no rank has two rows.

    With random signs zᵢ on the first half of the rows, Σᵢ zᵢ(Jᵢ·Jⱼ) has the expected square
    Σᵢ (Jᵢ·Jⱼ)² for each row j of the second half. So two products with J cover all those pairs.

    Args:
        trace: (), the sum of diag(JᵀJ)/scale, as a mean over the ranks.
    """
    jacobian = matrix.model.jacobian
    rows = len(matrix.model.residual)
    half = rows // 2
    signs = random_like(matrix.model.residual, seed).sign_()
    signs[half:] = 0
    # Dividing by κ before squaring keeps the numbers in range.
    inner_products = jacobian.times(jacobian.transposed(signs) / scale)[half:] * (rows / trace)
    pairs = trace.new_full((), half * (rows - half))
    squares, pairs = matrix.objective.ranks.mean(
        torch.stack([inner_products @ inner_products, pairs])
    )
    return squares / pairs


def observe_overlap(state: DampingState, overlap: float) -> None:
    """Add an estimate to the running mean."""
    if not math.isfinite(overlap):
        return
    if state.row_overlap is None:
        state.row_overlap = overlap
    else:
        state.row_overlap += _LATEST_OVERLAP_WEIGHT * (overlap - state.row_overlap)


def least_damping(state: DampingState, share: float, momentum: float) -> float:
    """Steps 2 and 3. It is 0 unless the effective rank is high."""
    high_rank = max(_HIGH_RANK, _HIGH_RANK_PER_ROW * state.batch_rows)
    if state.row_overlap is None or state.row_overlap * high_rank >= 1:
        return 0.0
    repeats = share / (1 - momentum)
    curvature_per_row = state.batch_trace / max(state.batch_rows, 1)
    full_damping = _MARGIN * curvature_per_row * max(repeats - 1, 0)
    return full_damping * min(state.batches / _BATCHES_TO_FULL_DAMPING, 1)
