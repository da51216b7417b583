"""Decides between the full search and the step with momentum, on an objective that keeps changing.

A *stream* is a run of objectives that each get one iteration. A move lowers the objective for which
it was made. Its *transfer* is the share of that decrease that shows on the next objective too.

- Where loss weights adapt, or points are drawn so densely that all draws agree, the transfer is
  near 1. The full search is then by far the faster.
- On mini-batches it soon falls to near 0. The step with momentum is then the faster.

The next objective is never evaluated at the old point. Its Gauss-Newton model gives that value.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.objective.point import Point
from torchsecond.objective.readings import Reading

# The momentum μ on a stream that needs it, unless the user gives one. Each step then draws on about
# ten batches. 0.99 is too much for steps of the usual length.
DEFAULT_MOMENTUM = 0.9
# Merged squares take shorter and noisier steps, and so gain by drawing on twice as many.
MOMENTUM_FOR_MERGED_SQUARES = 0.95
# The weight of the latest move in the running mean of the transfer. With more, one odd batch could
# switch the search. With less, the wrong search would run for longer.
_LATEST_TRANSFER_WEIGHT = 0.25
# Momentum is turned off above the first mean transfer, and on below the second. The gap between
# them keeps noise from switching it back and forth.
_HIGH_TRANSFER = 0.7
_LOW_TRANSFER = 0.1
# Long, curved moves can seem to transfer when they do not. So momentum is also turned on once this
# many objectives in a row have started above the lowest starting loss under the full search.
_MAX_STEPS_WITHOUT_NEW_LOW = 20


@dataclass
class StreamState:
    """Kept when the objective changes, and dropped after a failed search."""

    is_in_stream: bool = False
    """Whether the latest objective has had just one iteration."""
    last_move: Tensor | None = None
    """What that iteration added to the parameters, if it moved them."""
    last_share: float = 1.0
    """That move over the whole damped step v, of which it took a share."""
    last_decrease: float = 0.0
    """What that move took off its own objective."""
    mean_transfer: float = 1.0
    """The running mean. It starts at 1, so that a stream begins with the full search."""
    needs_momentum: bool = False
    """Whether `mean_transfer` has stayed too low for the full search."""
    suits_momentum: bool = False
    """Whether the model is of a kind and size that momentum can help."""
    lowest_first_loss: float = math.inf
    """The lowest loss at the start of any objective since the full search took over."""
    steps_without_record: int = 0
    """How many objectives have started since the one that had that loss."""


class LastMove(NamedTuple):
    """The move on the last objective, as the present objective's model sees it."""

    move: Tensor
    """(parameters,)"""
    share: float
    """The move over the whole damped step v."""
    image: Tensor
    """(rows,): the present J times the move."""
    decrease_by_undoing: Reading
    """The decrease in the present objective that its model predicts for going back."""

    @property
    def benefit(self) -> float:
        """What the move has taken off the present objective. It is negative if it did harm."""
        return -self.decrease_by_undoing.value


def last_move(state: StreamState, matrix: GaussNewtonMatrix) -> LastMove | None:
    """The stream's last move under the present objective's matrix, or None if it made none."""
    move = state.last_move
    if move is None:
        return None
    image = matrix.model.jacobian.times(move)
    if matrix.bounds_curvature:
        # A bound on the curvature would make any move look helpful. Leaving JᵀJ out errs on the
        # other side, and only slightly, as a move is a small share of a step.
        no_rows = image[:0]
        decrease_by_undoing = matrix.predicted_decrease(-move, image=no_rows)
    else:
        decrease_by_undoing = matrix.predicted_decrease(-move, image)
    return LastMove(move, state.last_share, image, decrease_by_undoing)


def observe_transfer(state: StreamState, matrix: GaussNewtonMatrix, last: LastMove) -> None:
    """Add the last move's transfer to the mean, and decide on momentum for the next objective."""
    if state.last_decrease <= 0:
        return
    transfer = min(max(last.benefit / state.last_decrease, -1), 1)
    # The full search gives each output its own row, so with many outputs a wrong switch to it is
    # costly. The mean is then taken over more steps.
    weight = _LATEST_TRANSFER_WEIGHT / matrix.merged_outputs
    state.mean_transfer += weight * (transfer - state.mean_transfer)

    _observe_first_loss(state, matrix.point.loss)
    if state.steps_without_record >= _MAX_STEPS_WITHOUT_NEW_LOW:
        state.mean_transfer = 0.0

    if state.mean_transfer > _HIGH_TRANSFER:
        state.needs_momentum = False
    elif state.mean_transfer < _LOW_TRANSFER:
        state.needs_momentum = True


def _observe_first_loss(state: StreamState, first_loss: float) -> None:
    """Count an objective that starts at this loss. Under momentum the count stays at zero."""
    if state.needs_momentum or first_loss < state.lowest_first_loss:
        state.lowest_first_loss = first_loss
        state.steps_without_record = 0
    else:
        state.steps_without_record += 1


def remember_move(state: StreamState, start: Point, end: Point, share: float) -> None:
    """Keep an accepted move, which was this share of its damped step, for the next objective."""
    # Entries of the velocity itself could decay into denormal numbers, which are slow. In a
    # difference of two points they round to zero instead.
    state.last_move = end.x - start.x
    state.last_share = share
    state.last_decrease = start.loss - end.loss
