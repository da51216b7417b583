"""Judges a point: by a glance at its numbers, or, once progress has ended, by how much is left to gain."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch

from torchsecond.core.result import Stop
from torchsecond.core.stopping import messages
from torchsecond.core.stopping.faults import find_fault, measure_noise, repeated_loss
from torchsecond.core.stopping.outlook import Outlook, survey
from torchsecond.core.stopping.progress import Progress
from torchsecond.linalg.vectors import norm
from torchsecond.objective.objective import BudgetSpent, Objective, PatienceSpent
from torchsecond.objective.point import Point
from torchsecond.search.line_search import LineSearch
from torchsecond.search.paths import BoxedPath, Line
from torchsecond.search.saddle import leave_saddle
from torchsecond.search.step import Memory, Step

# A method that needs more of Newton's steps than this to get along has stalled.
_MOST_RESCUES = 8


def plain_verdict(
    objective: Objective, progress: Progress, point: Point, options: Mapping[str, Any]
) -> Stop | None:
    """The reasons to stop that take no closure call."""
    tolerance, epsilon, limits = (
        options["tolerance_grad"],
        objective.precision,
        torch.finfo(point.x.dtype),
    )
    fall = progress.first_loss - point.loss
    if point.grad_norm <= max(tolerance or 0, 0):
        return messages.within_gradient(point, tolerance)
    if point.loss < 0 and point.x_norm > progress.reach / epsilon**2:
        return messages.unbounded(progress.first_loss, point)
    if -fall > max(abs(progress.first_loss), progress.first_change) / epsilon**2:
        return messages.diverged(progress.first_loss, point)
    if (
        abs(point.loss) < limits.tiny / limits.eps**2
        and point.grad_norm * max(point.x_norm, 1) < epsilon * fall
    ):
        return messages.at_floor(
            objective, point, tolerance, f"the loss {point.loss:.2e} is about to underflow"
        )
    return None


class Judge:
    """The last word on a point that the method cannot improve.

    Args:
        model_gain: what the method's own curvature says is left to gain.
        never_rises: refuse a step even if it raises the loss only by rounding.
    """

    def __init__(
        self,
        objective: Objective,
        progress: Progress,
        point: Point,
        options: Mapping[str, Any],
        model_gain: Callable[[], float],
        never_rises: bool,
    ) -> None:
        self._objective, self._progress, self._point = objective, progress, point
        self._tolerance, self._model_gain, self._never_rises = (
            options["tolerance_grad"],
            model_gain,
            never_rises,
        )
        self._most_noise = progress.most_noise(objective, point)
        self._scale = progress.scale(point, objective.precision)

    def decide(self) -> tuple[Step | None, Stop | None]:
        """A better point, a reason to stop, or both."""
        objective, progress, point = self._objective, self._progress, self._point
        if stop := self._runaway():
            return None, stop
        if objective.has_sixteen_bits:
            return None, messages.stalled(objective, point, math.nan, math.nan)
        is_first = objective.evaluations == 1
        work = progress.calls + objective.products
        try:
            # A verdict that found a better point has shown a hard problem, on which the next must not skimp.
            return self._decide_by(
                survey(objective, point, self._scale, work, is_thorough=progress.rescues > 0)
            )
        except BudgetSpent:
            if not is_first:
                raise
            progress.too_small_budget = objective.max_eval or math.inf
            return None, messages.unjudged(
                point, objective.max_eval
            )  # The next call would have no more room.

    def _decide_by(self, outlook: Outlook) -> tuple[Step | None, Stop | None]:
        objective, progress, point = self._objective, self._progress, self._point
        rounding = self._rounding(outlook)
        may_go_on = progress.rescues < _MOST_RESCUES
        step = self._along(outlook) if may_go_on and outlook.gain > rounding else None
        if (
            may_go_on
            and step is None
            and outlook.downhill is not None
            and objective.penalties.smooth
        ):
            step = leave_saddle(objective, point, outlook.downhill)
        if step is not None:
            progress.rescues += 1
            return step, None
        gain = (
            outlook.gain
            if outlook.is_firm or outlook.gain > rounding
            else max(outlook.gain, self._model_gain())
        )
        if not gain <= rounding:
            if stop := self._unrepeatable():
                return None, stop
            rounding = max(rounding, objective.noise(point.loss)) if outlook.is_firm else rounding
        if not gain <= rounding:
            fault = find_fault(objective, point, self._scale)
            return None, messages.failed(point, fault) if fault else messages.stalled(
                objective, point, gain, rounding
            )
        step = self._polished(outlook) if outlook.gain <= rounding else None
        end = point if step is None else step.point
        if self._tolerance is not None and end.grad_norm <= self._tolerance:
            return step, messages.within_gradient(end, self._tolerance)
        evidence = messages.little_left(gain, rounding, outlook.is_firm, outlook.directions)
        return step, messages.at_floor(objective, end, self._tolerance, evidence)

    def _rounding(self, outlook: Outlook) -> float:
        """The gain that is no gain: the loss's own rounding, and what rounding the parameters adds to it."""
        size, epsilon = abs(self._point.loss), self._objective.epsilon
        # Where the curvature is unclear, much may hide behind coarse parameters, unless they explain the whole loss.
        most = (
            self._most_noise
            if outlook.is_firm or size <= outlook.granularity
            else epsilon ** (2 / 3) * size
        )
        return 16 * epsilon * size + min(outlook.granularity, most)

    def _runaway(self) -> Stop | None:
        point, first, epsilon = self._point, self._progress.first_loss, self._objective.precision
        overflows = (
            point.loss < -torch.finfo(point.x.dtype).max * epsilon
            and first - point.loss > abs(first) / epsilon
        )
        if overflows or (
            point.loss < 0
            and point.x_norm > self._progress.reach / epsilon
            and point.grad_norm * point.x_norm > -point.loss / 10
        ):
            return messages.unbounded(first, point)
        if point.loss - first > abs(first) + self._objective.noise(point.loss):
            return messages.diverged(first, point)
        return None

    def _path(self, outlook: Outlook) -> Line:
        objective, point = self._objective, self._point
        if objective.penalties.smooth:
            return Line(objective, point, outlook.step)
        box, _ = objective.penalties.orthant(point.x, point.gradient, point.subgradient)
        blocked = point.x == torch.where(outlook.step > 0, box.upper, box.lower)
        return BoxedPath(objective, point, outlook.step.masked_fill(blocked, 0), box)

    def _along(self, outlook: Outlook) -> Step | None:
        """Search along Newton's step."""
        objective, point, step = self._objective, self._point, None
        search = LineSearch(
            objective, {"lr": 1, "line_search_fn": "strong_wolfe"}, Memory(), c1=1e-4, c2=0.9
        )
        with suppress(PatienceSpent), objective.patient_for(3, point.loss):
            step = search.follow(self._path(outlook), scaled=True)
        return (
            None if step is None or (self._never_rises and step.point.loss > point.loss) else step
        )

    def _polished(self, outlook: Outlook) -> Step | None:
        """The loss cannot see Newton's step, but the parameters gain digits by it."""
        objective, point = self._objective, self._point
        # Whether the loss rounds up or down there is chance, so a method that refuses any rise gets more tries.
        for length in (1.0, 0.9, 1.1) if self._never_rises else (1.0,):
            if not objective.can_afford(1) or torch.equal(point.x + outlook.step, point.x):
                return None
            end: Point | None = self._path(outlook)(length).point
            if end is None or end.grad_norm >= point.grad_norm:
                return None
            if end.loss <= point.loss + (0 if self._never_rises else objective.noise(point.loss)):
                return Step(end, norm(end.x - point.x))
        return None

    def _unrepeatable(self) -> Stop | None:
        """Measure the loss's noise. If that is more than rounding, see whether the closure is at fault."""
        objective, point = self._objective, self._point
        noise = measure_noise(objective, point, self._scale)
        limit = self._most_noise
        if noise > limit and (again := repeated_loss(objective, point, limit)) is not None:
            return messages.unrepeatable(point.loss, again)
        self._progress.noise = objective.measured_noise = min(noise, limit)
        return None
