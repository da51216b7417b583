"""A line search for each problem of a batch, with one trial a round.

From x, with the direction d and the step length α:

1. Try x + α·d, clamped to the bounds.
2. If the loss falls enough (Armijo's condition), move there. If the slope has also flattened, learn
   the curvature from that and set α = 1. If it has not, the step was too short, so α grows.
3. Otherwise stay, and shorten α to the minimum of the parabola through the trial.

A problem is finished once its next trial could change neither its loss nor its x by more than
rounding. That is no verdict: `verdict.py` gives one.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.records import where_rows
from torchsecond.batch.systems import dot
from torchsecond.minima.directions import Direction, Directions, Pair
from torchsecond.minima.hessians import LOSS_ROUNDING, VARIABLE_ROUNDING
from torchsecond.minima.problems import Point, Problems, Spent

# A trial must gain this share of what the slope predicts.
_ARMIJO_SHARE = 1e-4
# A move shows curvature if it flattens the slope by this share. Less would make B far too large.
_LEAST_FLATTENING = 1e-3
_GROWTH = 4
# A rejected step is shortened by a factor between these.
_MOST_SHORTENING = 0.1
_LEAST_SHORTENING = 0.5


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


class State(NamedTuple):
    point: Point
    spent: Spent
    meets_tolerance: Tensor
    memory: Any
    """That of the directions."""
    direction: Direction
    length: Tensor
    """α."""
    is_finished: Tensor


class Descent:
    """A `batch.protocol.Iteration`."""

    # Dropping copies the data and the matrices of all the problems that remain.
    share_to_drop = 0.2

    def __init__(self, directions: Directions, limits: Limits) -> None:
        self._directions = directions
        self._limits = limits

    def begin(self, problems: Problems) -> State:
        point = problems.evaluate(problems.start)
        spent = Spent(problems.spent.iterations, problems.spent.evaluations + 1)
        memory = self._directions.first_memory(problems, point)
        direction = self._direction(problems, point, memory)
        length = torch.ones_like(point.loss)
        meets_tolerance = self._meets_tolerance_grad(problems, point)
        is_finished = meets_tolerance | ~point.is_finite() | self._is_out_of_budget(spent)
        is_finished |= ~(direction.promise > 0)
        return State(point, spent, meets_tolerance, memory, direction, length, is_finished)

    def advance(self, problems: Problems, state: State) -> State:
        start = state.point
        target = torch.addcmul(start.x, state.length[:, None], state.direction.vector)
        trial = problems.evaluate(problems.clamp(target))
        move = trial.x - start.x
        slope = dot(start.gradient, move)
        end_slope = dot(trial.gradient, move)
        change = trial.loss - start.loss

        # Where the losses differ only by rounding, the slopes at both ends tell which is lower.
        rounding = LOSS_ROUNDING * problems.epsilon * start.loss.abs()
        has_fallen = torch.where(
            change.abs() <= rounding,
            slope + end_slope < 0,
            change < _ARMIJO_SHARE * slope.clamp_max(0),
        )
        # A slope is finite only if the move and the gradient are.
        is_accepted = has_fallen & (change + end_slope).isfinite()
        point = where_rows(is_accepted, trial, start)
        spent = Spent(state.spent.iterations + is_accepted, state.spent.evaluations + 1)

        flattening = end_slope - slope
        is_pair = is_accepted & (flattening > _LEAST_FLATTENING * slope.abs())
        pair = _pair(problems, move, trial.gradient - start.gradient, flattening, is_pair)
        memory = self._directions.learn(state.memory, pair)
        direction = self._direction(problems, point, memory)

        longer = torch.where(is_pair, 1, (_GROWTH * state.length).clamp_min_(1))
        parabola = (slope / (slope - change) / 2).nan_to_num_(0)
        shorter = state.length * parabola.clamp_(_MOST_SHORTENING, _LEAST_SHORTENING)
        length = torch.where(is_accepted, longer, shorter)
        is_finished = _is_negligible(problems, point, direction, length)
        if problems.bounds is not None:
            # A variable may be all but on a bound. Ever shorter steps would never put it there.
            arrival = _first_arrival(problems, point, direction.vector)
            goes_to_bound = (
                ~is_accepted & (arrival < state.length) & (is_finished | (length < arrival))
            )
            length = torch.where(goes_to_bound, arrival, length)
            is_finished &= ~goes_to_bound

        meets_tolerance = self._meets_tolerance_grad(problems, point)
        if self._limits.tolerance_change is not None:
            least_change = torch.minimum(change.abs(), move.abs().amax(1))
            meets_tolerance |= is_accepted & (least_change < self._limits.tolerance_change)
        is_finished |= meets_tolerance | self._is_out_of_budget(spent)
        is_finished |= has_run_away(problems, point, problems.epsilon**2)
        return State(point, spent, meets_tolerance, memory, direction, length, is_finished)

    def endpoint(self, state: State) -> Endpoint:
        return Endpoint(state.point, state.spent, state.meets_tolerance)

    def _direction(self, problems: Problems, point: Point, memory: Any) -> Direction:
        direction = self._directions.direction(problems, point, memory)
        if problems.bounds is None:
            return direction
        walls = _walls_ahead(problems, direction.vector)
        can_move = problems.free(point) & (point.x != walls)
        return direction._replace(vector=direction.vector * can_move)

    def _meets_tolerance_grad(self, problems: Problems, point: Point) -> Tensor:
        if self._limits.tolerance_grad is None:
            return torch.zeros_like(point.loss, dtype=torch.bool)
        return problems.free_gradient(point).abs().amax(1) <= self._limits.tolerance_grad

    def _is_out_of_budget(self, spent: Spent) -> Tensor:
        limits = self._limits
        return (spent.iterations >= limits.max_iter) | (spent.evaluations >= limits.max_eval)


def _pair(
    problems: Problems, move: Tensor, change: Tensor, flattening: Tensor, is_pair: Tensor
) -> Pair:
    is_used = is_pair[:, None]
    if problems.bounds is not None:
        # Without the held variables, B's block for the free ones tends to the inverse of theirs.
        is_used = is_used & (move != 0)
    rho = torch.where(is_pair, 1 / flattening, 0)
    return Pair(torch.where(is_used, move, 0), torch.where(is_used, change, 0), rho)


def _is_negligible(
    problems: Problems, point: Point, direction: Direction, length: Tensor
) -> Tensor:
    """Whether a step of this length is within the rounding of the loss, or of x. So is one of NaN."""
    epsilon = problems.epsilon
    may_gain = length * direction.promise > epsilon * point.loss.abs()
    sizes = torch.add(point.x.abs(), problems.start.abs(), alpha=epsilon**0.5)
    relative_move = length * (direction.vector.abs() / sizes).nan_to_num_(0).amax(1)
    return ~(may_gain & (relative_move > VARIABLE_ROUNDING * epsilon))


def _walls_ahead(problems: Problems, vector: Tensor) -> Tensor:
    assert problems.bounds is not None
    return torch.where(vector > 0, problems.bounds.upper, problems.bounds.lower)


def _first_arrival(problems: Problems, point: Point, vector: Tensor) -> Tensor:
    """The least step length that puts a variable on a bound, despite rounding."""
    arrivals = (_walls_ahead(problems, vector) - point.x) / vector
    margin = 1 + VARIABLE_ROUNDING * problems.epsilon
    return margin * arrivals.masked_fill_(vector == 0, math.inf).amin(1)


def has_run_away(problems: Problems, point: Point, share: float) -> Tensor:
    """Whether the loss is negative, and the start has become less than this share of x."""
    reach = problems.start.abs().amax(1).clamp_min_(1)
    return (point.loss < 0) & (share * point.x.abs().amax(1) > reach)
