"""Tells a stream of mini-batches from an objective that changes only a little.

A *stream* is a run of objectives that each get one iteration. Its *transfer* is the share of a move's decrease, on
the objective for which the move was made, that shows on the next objective too. Where loss weights adapt, or points
are drawn so densely that any draw tells the same, it is near 1, and the full search is by far the faster. On
mini-batches it soon falls to near 0, and the step with momentum is the faster.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.objective.point import Point
from torchsecond.objective.readings import Reading

DEFAULT_MOMENTUM = 0.9
# The weight of the latest step in the running mean of the transfer.
_LATEST_WEIGHT = 0.25
# Momentum ends above the first mean transfer, and begins below the second. The gap keeps noise from switching it.
_HIGH_TRANSFER = 0.7
_LOW_TRANSFER = 0.1
# Long, curved moves can seem to transfer when they do not. So momentum also begins once the full search has gone
# this many objectives without starting one at a new lowest loss.
_MOST_STEPS_WITHOUT_RECORD = 20


@dataclass
class StreamState:
    """Kept when the objective changes, and dropped after a failed search."""

    is_in_stream: bool = False
    """Whether the latest objective has had just one iteration."""
    last_move: Tensor | None = None
    """What that iteration added to the parameters, if it moved them."""
    last_share: float = 1.0
    """That move, as a share of its velocity."""
    last_decrease: float = 0.0
    """What that move took off its own objective."""
    mean_transfer: float = 1.0
    needs_momentum: bool = False
    """Whether `mean_transfer` has stayed too low for the full search."""
    suits_momentum: bool = False
    """Whether the model is of a kind and size that momentum can help."""
    lowest_first_loss: float = math.inf
    """At the start of any objective since the full search took over."""
    steps_without_record: int = 0


class LastMove(NamedTuple):
    move: Tensor
    share: float
    image: Tensor
    """The present J times the move."""
    gain_of_undoing: Reading
    """The decrease in the present objective that its model predicts for going back."""

    @property
    def benefit(self) -> float:
        """What the move has taken off the present objective."""
        return -self.gain_of_undoing.value


def last_move(state: StreamState, matrix: GaussNewtonMatrix) -> LastMove | None:
    if state.last_move is None:
        return None
    image = matrix.model.jacobian.times(state.last_move)
    return LastMove(
        state.last_move, state.last_share, image, matrix.predicted_decrease(-state.last_move, image)
    )


def observe_transfer(state: StreamState, matrix: GaussNewtonMatrix, last: LastMove) -> None:
    """Judge the last move by the present objective's model, and decide on momentum for the next."""
    if state.last_decrease <= 0:
        return
    transfer = min(max(last.benefit / state.last_decrease, -1), 1)
    # The full search gives each output its own row, so with many outputs a wrong switch to it is costly.
    # The mean is then taken over more steps.
    weight = _LATEST_WEIGHT / matrix.merged_outputs
    state.mean_transfer += weight * (transfer - state.mean_transfer)
    if _has_stagnated(state, matrix.point.loss):
        state.mean_transfer = 0.0
    if state.mean_transfer > _HIGH_TRANSFER:
        state.needs_momentum = False
    elif state.mean_transfer < _LOW_TRANSFER:
        state.needs_momentum = True


def _has_stagnated(state: StreamState, first_loss: float) -> bool:
    """Count an objective that starts at this loss."""
    if state.needs_momentum or first_loss < state.lowest_first_loss:
        state.lowest_first_loss = first_loss
        state.steps_without_record = 0
    else:
        state.steps_without_record += 1
    return state.steps_without_record >= _MOST_STEPS_WITHOUT_RECORD


def remember_move(state: StreamState, start: Point, end: Point, share: float) -> None:
    # As a difference of the points, its entries never fade into denormal numbers, which are slow.
    state.last_move = end.x - start.x
    state.last_share = share
    state.last_decrease = start.loss - end.loss
