"""A line search for each problem of a batch, with one trial a round.

From x, with the direction d and the step length α:

1. Try x + α·d, clamped to the bounds.
2. If the loss falls enough (Armijo's condition), move there. If the slope has also flattened, learn
   the curvature from that and set α = 1. If it has not, the step was too short, so α grows.
3. Otherwise stay, and shorten α to the minimum of the parabola through the trial.

A problem is finished once its next trial could change neither its loss nor its x by more than
rounding, or after a run of *short* moves: those below the square root of the machine epsilon,
relative to the largest value that each variable has had. `verdict.py` then judges the point.
"""

import math
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.records import where_rows
from torchsecond.batch.systems import dot
from torchsecond.linalg.rounding import (
    LOSS_NOISE_ROUNDINGS,
    NEGLIGIBLE_MOVE_ROUNDINGS,
    RUNAWAY_EPSILON_POWER,
)
from torchsecond.minima.directions import Direction, Directions, MemoryT, Pair
from torchsecond.minima.problems import Point, Problems, Spent

# A trial must gain this share of what the slope predicts.
_ARMIJO_SHARE = 1e-4
# A move shows curvature if it flattens the slope by this share. Less would make the estimate
# of the inverse Hessian far too large.
_LEAST_FLATTENING = 1e-3
# A step that showed no curvature was too short, and the next is this many times as long.
_GROWTH = 4
# A rejected step is shortened by a factor between these, so that a poor parabola can neither
# collapse the step nor leave it nearly as it was.
_MOST_SHORTENING = 0.1
_LEAST_SHORTENING = 0.5
# Near a regular minimum a few short moves reach the last digit. A longer run of them is linear
# convergence to a singular minimum, or a crawl along a kink, and could go on until x underflows.
_MOST_SHORT_MOVES = 10


class Limits(NamedTuple):
    """For each problem. The tolerances are absolute, as in the optimizers."""

    max_iter: float
    max_eval: float = math.inf
    tolerance_grad: float | None = None
    tolerance_change: float | None = None


class Endpoint(NamedTuple):
    point: Point
    spent: Spent
    meets_tolerance: Tensor
    """Whether it meets a tolerance that the user gave."""
    peak: Tensor
    """(problems, P): the largest magnitude that each variable has had. It serves as its unit."""


class State(NamedTuple, Generic[MemoryT]):
    """Each problem's search, between two rounds."""

    end: Endpoint
    """The last accepted point."""
    memory: MemoryT
    """That of the directions."""
    direction: Direction
    length: Tensor
    """α."""
    is_next_move_short: Tensor
    short_move_count: Tensor
    """Of the accepted moves since the last that was not short."""
    is_finished: Tensor


class _Trial(NamedTuple):
    point: Point
    move: Tensor
    loss_change: Tensor
    start_slope: Tensor
    """The gradient at the start times the move."""
    end_slope: Tensor
    """The gradient at the trial times the move."""
    is_accepted: Tensor


class Descent(Generic[MemoryT]):
    """A `batch.protocol.Iteration`."""

    # Dropping copies the data and the matrices of all the problems that remain.
    share_to_drop = 0.2

    def __init__(self, directions: Directions[MemoryT], limits: Limits) -> None:
        self._directions = directions
        self._limits = limits

    def begin(self, problems: Problems) -> State[MemoryT]:
        """The state at the starts. A problem with no way down from there is finished at once."""
        point = problems.evaluate(problems.start)
        spent = Spent(problems.spent.iterations, problems.spent.evaluations + 1)
        meets_tolerance = self._meets_tolerance_grad(problems, point)
        memory = self._directions.first_memory(problems, point)
        direction = self._direction(problems, point, memory)

        is_finished = meets_tolerance | ~point.is_finite() | self._is_out_of_budget(spent)
        is_finished |= ~(direction.predicted_decrease > 0)
        return State(
            end=Endpoint(point, spent, meets_tolerance, peak=point.x.abs()),
            memory=memory,
            direction=direction,
            length=torch.ones_like(point.loss),
            is_next_move_short=torch.zeros_like(is_finished),
            short_move_count=torch.zeros_like(spent.iterations),
            is_finished=is_finished,
        )

    def advance(self, problems: Problems, state: State[MemoryT]) -> State[MemoryT]:
        """One round: make the trial, learn from it, choose the next, and see who is finished."""
        trial = _make_trial(problems, state)
        end = self._endpoint_after(problems, state.end, trial)
        point = end.point

        pair = _pair(problems, state.end.point, trial)
        memory = self._directions.learn(state.memory, pair)
        direction = self._direction(problems, point, memory)
        length = _next_length(state.length, trial, showed_curvature=pair.rho > 0)

        # These comparisons are false for NaN, so a direction of NaN ends the search.
        epsilon = problems.epsilon
        relative_move = length * (direction.vector / end.peak).abs_().nan_to_num_(0).amax(1)
        can_lower_loss = length * direction.predicted_decrease > epsilon * point.loss.abs()
        can_move = relative_move > NEGLIGIBLE_MOVE_ROUNDINGS * epsilon
        is_finished = ~(can_lower_loss & can_move)
        if problems.bounds is not None:
            # A variable may be all but on a bound. Ever shorter steps would never put it there. So
            # after a rejected trial that crossed a bound, the next goes at least as far as that.
            arrival = _first_arrival(problems, point, direction.vector)
            has_overshot = ~trial.is_accepted & (arrival < state.length)
            goes_to_bound = has_overshot & (is_finished | (length < arrival))
            length = torch.where(goes_to_bound, arrival, length)
            is_finished &= ~goes_to_bound

        count_after_move = torch.where(state.is_next_move_short, state.short_move_count + 1, 0)
        short_move_count = torch.where(trial.is_accepted, count_after_move, state.short_move_count)
        is_finished |= short_move_count >= _MOST_SHORT_MOVES
        is_finished |= end.meets_tolerance | self._is_out_of_budget(end.spent)
        is_finished |= has_run_away(problems, point, epsilon**RUNAWAY_EPSILON_POWER)
        is_short = relative_move <= epsilon**0.5
        return State(end, memory, direction, length, is_short, short_move_count, is_finished)

    def endpoint(self, state: State[MemoryT]) -> Endpoint:
        return state.end

    def _endpoint_after(self, problems: Problems, before: Endpoint, trial: _Trial) -> Endpoint:
        point = where_rows(trial.is_accepted, trial.point, before.point)
        iterations = before.spent.iterations + trial.is_accepted.long()
        spent = Spent(iterations, before.spent.evaluations + 1)
        meets_tolerance = self._meets_tolerance_grad(problems, point)
        if self._limits.tolerance_change is not None:
            least_change = torch.minimum(trial.loss_change.abs(), trial.move.abs().amax(1))
            meets_tolerance |= trial.is_accepted & (least_change < self._limits.tolerance_change)
        return Endpoint(point, spent, meets_tolerance, torch.maximum(before.peak, point.x.abs()))

    def _direction(self, problems: Problems, point: Point, memory: MemoryT) -> Direction:
        """The rule's direction, with zeros for the variables that a bound holds or blocks."""
        direction = self._directions.direction(problems, point, memory)
        if problems.bounds is None:
            return direction
        ahead = _bounds_ahead(problems, direction.vector)
        can_move = problems.free(point) & (point.x != ahead)
        return direction._replace(vector=direction.vector * can_move)

    def _meets_tolerance_grad(self, problems: Problems, point: Point) -> Tensor:
        if self._limits.tolerance_grad is None:
            return torch.zeros_like(point.loss, dtype=torch.bool)
        return problems.free_gradient(point).abs().amax(1) <= self._limits.tolerance_grad

    def _is_out_of_budget(self, spent: Spent) -> Tensor:
        limits = self._limits
        return (spent.iterations >= limits.max_iter) | (spent.evaluations >= limits.max_eval)


def _make_trial(problems: Problems, state: State[MemoryT]) -> _Trial:
    """Evaluate x + α·d within the bounds, and decide for each problem whether to move there."""
    start = state.end.point
    target = torch.addcmul(start.x, state.length[:, None], state.direction.vector)
    point = problems.evaluate(problems.clamp(target))
    move = point.x - start.x
    start_slope = dot(start.gradient, move)
    end_slope = dot(point.gradient, move)
    loss_change = point.loss - start.loss

    # Where the losses differ only by rounding, the slopes at both ends tell which is lower.
    rounding = LOSS_NOISE_ROUNDINGS * problems.epsilon * start.loss.abs()
    has_fallen = torch.where(
        loss_change.abs() <= rounding,
        start_slope + end_slope < 0,
        loss_change < _ARMIJO_SHARE * start_slope.clamp_max(0),
    )
    # A slope is finite only if the move and the gradient are.
    is_accepted = has_fallen & (loss_change + end_slope).isfinite()
    return _Trial(point, move, loss_change, start_slope, end_slope, is_accepted)


def _pair(problems: Problems, start: Point, trial: _Trial) -> Pair:
    """Zeros for a problem whose trial was rejected, or showed too little curvature."""
    flattening = trial.end_slope - trial.start_slope
    is_pair = trial.is_accepted & (flattening > _LEAST_FLATTENING * trial.start_slope.abs())
    is_used = is_pair[:, None]
    if problems.bounds is not None:
        # Without the held variables, B tends to the inverse of the free variables' own Hessian.
        is_used = is_used & (trial.move != 0)
    return Pair(
        move=torch.where(is_used, trial.move, 0),
        change=torch.where(is_used, trial.point.gradient - start.gradient, 0),
        rho=torch.where(is_pair, 1 / flattening, 0),
    )


def _next_length(length: Tensor, trial: _Trial, showed_curvature: Tensor) -> Tensor:
    """The next α, as (problems,), by steps 2 and 3 above."""
    after_move = torch.where(showed_curvature, 1, (_GROWTH * length).clamp_min_(1))
    # The parabola has the start's loss and slope, and the trial's loss.
    to_lowest_point = trial.start_slope / (trial.start_slope - trial.loss_change) / 2
    shortening = to_lowest_point.nan_to_num_(0).clamp_(_MOST_SHORTENING, _LEAST_SHORTENING)
    return torch.where(trial.is_accepted, after_move, length * shortening)


def _bounds_ahead(problems: Problems, vector: Tensor) -> Tensor:
    """(problems, P): the bound towards which each entry of `vector` points."""
    assert problems.bounds is not None
    return torch.where(vector > 0, problems.bounds.upper, problems.bounds.lower)


def _first_arrival(problems: Problems, point: Point, vector: Tensor) -> Tensor:
    """The least step length that puts a variable on a bound, despite rounding."""
    arrivals = (_bounds_ahead(problems, vector) - point.x) / vector
    margin = 1 + NEGLIGIBLE_MOVE_ROUNDINGS * problems.epsilon
    return margin * arrivals.masked_fill_(vector == 0, math.inf).amin(1)


def has_run_away(problems: Problems, point: Point, share: float) -> Tensor:
    """Whether the loss is negative, and the start has become less than this share of x.

    A start of zeros has no size, so any start counts as at least 1. Only a variable with no bound
    ahead of it can run away.
    """
    x = point.x
    if problems.bounds is not None:
        x = torch.where(_bounds_ahead(problems, x).isinf(), x, 0)
    start_size = problems.start.abs().amax(1).clamp_min_(1)
    return (point.loss < 0) & (share * x.abs().amax(1) > start_size)
