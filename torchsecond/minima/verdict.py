"""Judges where each problem's search has ended, and gives the `batch` loop its method.

As for the optimizers, a problem has converged if Newton's step predicts a decrease of no more than
rounding, and no direction curves downwards. That step is taken, for the digits that it adds to x.
A problem that has stalled is *rescued*: it carries on by Newton's method, and is judged again.

A tolerance that the user gave and that is met needs no Hessian. If `tolerance_grad` is given, a
problem converges only by meeting that or `tolerance_change`.
"""

import sys
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.loop import iterate, solve_batch
from torchsecond.batch.records import select_rows, where_rows, with_rows
from torchsecond.batch.statuses import CODES
from torchsecond.core.result import Status
from torchsecond.linalg.rounding import RESCUE_NOISE_EPSILON_POWER, RUNAWAY_EPSILON_POWER
from torchsecond.minima.descent import Descent, Endpoint, Limits, has_run_away
from torchsecond.minima.directions import Directions, MemoryT, Newton
from torchsecond.minima.hessians import NewtonStep, QuadraticModels
from torchsecond.minima.problems import Point, Problems

REMEDIES = {
    Status.STALLED: (
        "no step lowers the loss, though this is no smooth minimum or the tolerance is not met. "
        "Look for a kink or an edge of f's domain, give bounds, or use float64"
    ),
    Status.MAX_ITER: "max_iter is spent. Start nearer, or raise max_iter",
    Status.MAX_EVAL: "max_eval is spent. Start nearer, or raise max_eval",
    Status.UNBOUNDED: "x runs away while the loss falls. Check the sign of f, or give bounds",
    Status.INVALID_DATA: (
        "f or its gradient is not finite at x0. Check args for NaN, and start where f is defined"
    ),
}

# A quasi-Newton method may end this many times the rounding above the minimum, as its estimate of
# the Hessian is inexact.
_NEAR_IN_ROUNDINGS = 100
# A loss is still falling if doubling x would take this share off it. One that levels off is not.
_LEAST_FALL_SHARE = 0.1
# Besides its matrices, a round holds about this many vectors for each problem.
_VECTORS = 16
# Each problem counts its own budget, so the loop needs none.
_NO_LIMIT = sys.maxsize


class Outcomes(NamedTuple):
    point: Point
    iterations: Tensor
    status: Tensor
    """The codes of `batch/statuses.py`."""


class Minimiser(Descent[MemoryT]):
    """A `batch.protocol.Method`.

    Args:
        is_dense: whether verdicts form the Hessians.
    """

    def __init__(self, directions: Directions[MemoryT], limits: Limits, is_dense: bool) -> None:
        super().__init__(directions, limits)
        self._is_dense = is_dense

    def solve(self, problems: Problems, progress: bool) -> Outcomes:
        return solve_batch(self, problems, max_rounds=_NO_LIMIT, progress=progress, unit="problem")

    def entries_per_problem(self, problems: Problems) -> int:
        size = problems.start.shape[1]
        own = max(self._directions.entries(size), Newton(self._is_dense).entries(size))
        data = sum(arg[0].numel() for arg in problems.args)
        return own + _VECTORS * size + data + problems.function.traits.entries

    def judge(self, problems: Problems, end: Endpoint, is_finished: Tensor) -> Outcomes:
        """Judge each end, rescue the problems that have stalled, and judge those again."""
        outcomes = self._verdicts(problems, end, is_rescued=False)
        stalled = (outcomes.status == CODES[Status.STALLED]).nonzero()[:, 0]
        if len(stalled) == 0:
            return outcomes
        problems = problems.rows(stalled)
        end = select_rows(end, stalled)
        # The rescue measures its moves against a new `Endpoint.peak`, as the peaks of a far start
        # would make every move look short. The verdict uses the peaks of the whole way.
        rescue = Descent(Newton(self._is_dense), self._limits)
        restarted = problems._replace(start=end.point.x, spent=end.spent, peak=end.peak)
        rescued, _ = iterate(rescue, restarted, _NO_LIMIT, bar=None)
        rescued = rescued._replace(peak=torch.maximum(end.peak, rescued.peak))
        return with_rows(outcomes, stalled, self._verdicts(problems, rescued, is_rescued=True))

    def _verdicts(self, problems: Problems, end: Endpoint, is_rescued: bool) -> Outcomes:
        """Each problem's status, and its point after a last Newton step. NaN if it is invalid.

        `is_rescued` says that Newton's method has already run, and could get no further.
        """
        point = end.point
        is_valid = point.is_finite()
        is_running_away = _is_running_away(problems, point)
        # A loss within a factor of ε of the most negative number counts as unbounded.
        overflows = point.loss < -problems.epsilon * torch.finfo(point.loss.dtype).max
        is_minimum = end.meets_tolerance.clone()
        rows = (is_valid & ~overflows & ~is_minimum).nonzero()[:, 0]
        if len(rows):
            # Most often that is all of them, and selecting would copy their data.
            chosen = problems if len(rows) == len(is_valid) else problems.rows(rows)
            polished, has_passed = self._examine(chosen, select_rows(end, rows), is_rescued)
            is_minimum[rows] = has_passed
            point = with_rows(point, rows, polished)
        if self._limits.tolerance_grad is not None:
            is_minimum = end.meets_tolerance | self._meets_tolerance_grad(problems, point)

        status = torch.full_like(end.spent.iterations, CODES[Status.STALLED])
        # A later cause overrides an earlier one.
        for condition, cause in (
            (end.spent.evaluations >= self._limits.max_eval, Status.MAX_EVAL),
            (end.spent.iterations >= self._limits.max_iter, Status.MAX_ITER),
            (is_running_away, Status.UNBOUNDED),
            (is_minimum, Status.CONVERGED),
            (overflows, Status.UNBOUNDED),
            (~is_valid, Status.INVALID_DATA),
        ):
            status.masked_fill_(condition, CODES[cause])
        blank = Point(*(torch.full_like(part, torch.nan) for part in point))
        return Outcomes(where_rows(is_valid, point, blank), end.spent.iterations, status)

    def _examine(self, problems: Problems, end: Endpoint, is_rescued: bool) -> tuple[Point, Tensor]:
        """Each point, after Newton's step if that is short; and whether it is a minimum."""
        point, newton = self._polish(problems, end.point, is_rescued)
        is_stationary = newton.predicted_decrease <= newton.rounding
        # A singular Hessian, or cancellation within f, may predict a decrease that no step can get.
        # Then only a step that is not short counts against the point. `peak` holds the largest
        # magnitude that each variable has had.
        cannot_improve = ~newton.is_definite
        if is_rescued:  # A rescue that ended within its budget could get no further.
            cannot_improve |= ~self._is_out_of_budget(end.spent)
        is_stationary |= cannot_improve & newton.is_short(end.peak, problems.epsilon)
        return point, is_stationary & ~newton.negative_curvature.any(1)

    def _polish(
        self, problems: Problems, point: Point, is_rescued: bool
    ) -> tuple[Point, NewtonStep]:
        """Take Newton's step where it is short and helps. Returns each point and next step."""
        models = QuadraticModels(problems, point, self._is_dense)
        before = models.newton_step(point)
        is_near = before.predicted_decrease <= _NEAR_IN_ROUNDINGS * before.rounding
        is_near |= before.is_short(point.x.abs(), problems.epsilon)
        noise = before.rounding
        if is_rescued:
            # Newton's method could not lower the loss, perhaps because of cancellation within f.
            # Let the gradient judge the step, unless the loss rises by more than that explains.
            noise = noise / problems.epsilon**RESCUE_NOISE_EPSILON_POWER
            is_near |= before.predicted_decrease <= noise
        step = torch.where(is_near[:, None], before.vector, 0)
        trial = problems.evaluate(problems.clamp(point.x + step))
        after = models.newton_step(trial)
        is_better = (
            trial.is_finite()
            & (after.predicted_decrease < before.predicted_decrease)
            & (trial.loss <= point.loss + noise)
        )
        return where_rows(is_better, trial, point), where_rows(is_better, after, before)


def _is_running_away(problems: Problems, point: Point) -> Tensor:
    """The loss is negative, and x has gone very far, or far with the loss still falling in step."""
    epsilon = problems.epsilon
    fall_if_doubled = problems.free_gradient(point).abs().amax(1) * point.x.abs().amax(1)
    is_falling = fall_if_doubled > -_LEAST_FALL_SHARE * point.loss
    is_far = has_run_away(problems, point, epsilon)
    is_very_far = has_run_away(problems, point, epsilon**RUNAWAY_EPSILON_POWER)
    return (is_far & is_falling) | is_very_far
