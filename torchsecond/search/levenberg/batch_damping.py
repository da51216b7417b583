"""The rule for the damping λ on mini-batches.

A trial's *shortfall* is one minus its gain ratio. It shows how far the model is from linear over
the step. After each batch, λ changes by a few percent so as to hold the shortfall at a small
target. Nielsen's rule would lower λ too far, as nearly any step looks good on its own batch, and
would change it too fast, as a single batch is poor evidence.

Where a sample's outputs are merged into one row, the model sees only how their errors change along
their present direction. The loss from changes across that direction is the *unmodelled loss*. More
damping does not lower its share of the shortfall, so it is left out.

λ also has limits, which come from the *trace*, the sum of diag(JᵀJ)/scale:

- Trials do not raise it past the trace. Those that fail there do so because of rounding or of
  kinks, which more damping cannot cure.
- It stays above the trace's rounding error, so that the system can be factored.
- It stays above the *noise damping*, a small multiple of the trace per row times the *unexplained
  share* of the data, ‖r‖²/(‖r‖² + ‖Jx‖²). On noisy data the shortfall alone would let λ fall until
  each step fitted its batch's noise, above all with a merged softmax, whose curvature is a bound.
- It stays high enough that momentum does not overshoot; see `overshoot.py`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.linalg.rounding import LEAST_BATCH_DAMPING_ROUNDINGS
from torchsecond.objective.readings import Reading
from torchsecond.search.levenberg import overshoot
from torchsecond.search.levenberg.state import DampingState

# The factor on λ after a trial that pointed downhill but was rejected, or a failed factorisation.
GROWTH_AFTER_REJECTION = 2
# The target for the shortfall at lr = 1. A larger one gives less damping and so noisier steps.
_TARGET_SHORTFALL = 0.06
# log λ changes by this rate times the shortfall's relative excess over its target.
_ADAPTATION_RATE = 0.05
# The most that log λ changes after an accepted step, so that no one batch counts for much.
_MAX_ADAPTATION = 0.1
# A factor in the noise damping. Any from 1 to 5 serves about equally well.
_NOISE_DAMPING_FACTOR = 2


class Limits(NamedTuple):
    """What one batch shows of λ's limits. On a GPU the numbers arrive with the trial's loss."""

    trace: Reading
    rows: Reading
    row_overlap: Reading
    unexplained_share: Reading
    noise_damping: Reading

    def save(self, state: DampingState) -> None:
        state.batch_trace = self.trace.value
        state.batch_rows = self.rows.value
        overshoot.observe_overlap(state, self.row_overlap.value)
        state.unexplained_share = self.unexplained_share.value
        state.noise_damping = self.noise_damping.value


class TrialOutcome(NamedTuple):
    """What a trial did to its batch's loss."""

    predicted_decrease: float
    """It is positive."""
    decrease: float
    gain_ratio: float | None
    """None if the trial was rejected."""
    unmodelled_loss: float | None
    """None unless the loss is a sum of squares with merged outputs."""


def measure_limits(
    matrix: GaussNewtonMatrix, diagonal: Tensor, scale: Tensor, short_batch_factor: float, seed: int
) -> Limits:
    """The limits for a full batch, from this batch's matrix, diag(JᵀJ) and the damping's scale.

    Args:
        short_batch_factor: a full batch's rows over this one's. A loss that is a mean has about the
            same trace on any number of rows, so only the rows are scaled.
    """
    ranks = matrix.objective.ranks
    trace = (diagonal / scale).sum()
    own_rows = short_batch_factor * len(matrix.model.residual)
    rows = ranks.count * ranks.mean(trace.new_full((), own_rows))
    unexplained_share = _unexplained_share(matrix)
    noise_damping = _NOISE_DAMPING_FACTOR * unexplained_share * trace / rows
    later = matrix.objective.reader.later
    return Limits(
        trace=later(trace),
        rows=later(rows),
        row_overlap=later(overshoot.estimate_overlap(matrix, scale, trace, seed)),
        unexplained_share=later(unexplained_share),
        noise_damping=later(noise_damping.nan_to_num(0)),
    )


def _unexplained_share(matrix: GaussNewtonMatrix) -> Tensor:
    """‖r‖² / (‖r‖² + ‖Jx‖²) as (), a measure of noise from 0 to 1 that has no units.

    Jx stands for the model's outputs. It equals them for a linear model, and is their multiple by
    the number of layers for a ReLU net without biases.
    """
    residual = matrix.model.residual
    outputs = matrix.model.jacobian.times(matrix.point.x)
    squares = matrix.objective.ranks.mean(torch.stack([residual @ residual, outputs @ outputs]))
    return (squares[0] / squares.sum()).nan_to_num(0)


def present_damping(
    state: DampingState, dtype: torch.dtype, share: float, momentum: float
) -> float:
    """λ for this batch: what the last one left, raised to the lower limits.

    Args:
        share: the part of the velocity that a move takes at lr = 1. If the limits followed lr, they
            would undo a scheduler's work.
    """
    rounding_damping = LEAST_BATCH_DAMPING_ROUNDINGS * torch.finfo(dtype).eps * state.batch_trace
    overshoot_damping = overshoot.least_damping(state, share, momentum)
    return max(state.damping, state.noise_damping, rounding_damping, overshoot_damping)


def next_damping(damping: float, outcome: TrialOutcome, trace: float, lr: float) -> float:
    """λ for the next batch, from this batch's λ and its first trial that pointed downhill."""
    factor = _factor_on_damping(outcome, lr)
    ceiling = max(damping, trace)
    return min(factor * damping, ceiling)


def _factor_on_damping(outcome: TrialOutcome, lr: float) -> float:
    """The factor that moves the shortfall towards its target, or that follows a rejection."""
    unmodelled_loss = outcome.unmodelled_loss
    if outcome.gain_ratio is not None:
        shortfall = 1 - outcome.gain_ratio
    elif unmodelled_loss is not None and -unmodelled_loss < outcome.decrease < 0:
        # Only the unmodelled loss has spoiled the trial, and damping does not cure that.
        shortfall = 1 - outcome.decrease / outcome.predicted_decrease
    else:
        return GROWTH_AFTER_REJECTION

    if unmodelled_loss is not None:
        shortfall -= unmodelled_loss / outcome.predicted_decrease
    # The shortfall is proportional to lr. With a fixed target, λ would undo a scheduler's work.
    log_factor = _ADAPTATION_RATE * (shortfall / (_TARGET_SHORTFALL * lr) - 1)
    return math.exp(min(max(log_factor, -_MAX_ADAPTATION), _MAX_ADAPTATION))
