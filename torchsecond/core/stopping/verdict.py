"""The convergence test, for a point from which the method makes no more progress.

A point has converged if the decrease that is left to gain is within the rounding error of the loss.
Both are differences of losses, so the test has no units. Its steps are:

1. Stop if the loss is unbounded or has diverged. In 16 bits, which are too few for the test,
   report a stall.
2. Build a quadratic model of the loss, which gives Newton's step and the decrease it predicts.
3. If that decrease exceeds rounding error, search along Newton's step. Failing that, search along
   any direction of negative curvature. A better point is a *rescue*: the run goes on from there.
4. If a decrease is still predicted, measure the noise in the loss, which may explain it. If it does
   not, the status is SEARCH_FAILED where the closure is at fault, and STALLED otherwise.
5. Otherwise the point has converged. Take Newton's step if it lowers the gradient norm: the loss is
   too flat to show that step, but the parameters gain digits by it. If a `tolerance_grad` is still
   unmet, the status is STALLED all the same.

The *rounding error* of the loss is estimated from its size and from the model. Its *noise* is the
error that is measured by evaluating nearby points. Cancellation in the closure can make that far
larger.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch

from torchsecond.core.result import Stop
from torchsecond.core.stopping import messages
from torchsecond.core.stopping.faults import find_fault, measure_noise, unrepeatable_loss
from torchsecond.core.stopping.progress import Progress
from torchsecond.core.stopping.quadratic_model import QuadraticModel, build_model
from torchsecond.core.stopping.quick_tests import runaway_after_progress
from torchsecond.linalg.rounding import CANCELLATION_EPSILON_POWER, LOSS_NOISE_ROUNDINGS
from torchsecond.linalg.vectors import norm
from torchsecond.objective.limits import BudgetSpent, PatienceSpent
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.search.line_search import LineSearch
from torchsecond.search.paths import BoxedPath, Line
from torchsecond.search.saddle import leave_saddle
from torchsecond.search.step import Memory, Step

# A method that needs more rescues than this has stalled. With no limit, the test would take over
# the run as a costly Newton's method.
_MAX_RESCUES = 8
# The search along Newton's step gives up after this many trials that leave the loss unchanged.
_RESCUE_PATIENCE_CALLS = 3
# The usual constants of the Wolfe conditions for Newton's method (Nocedal and Wright, chapter 3).
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE_CONDITION = 0.9
# Whether the loss rounds up or down at the end of the final Newton step is chance. So a method that
# refuses any rise tries these multiples of the step in turn.
_FINAL_STEP_LENGTHS_IF_NEVER_RISING = (1.0, 0.9, 1.1)


class Decision(NamedTuple):
    """The test's outcome. A step alone is a rescue. A step with a stop is the run's last."""

    step: Step | None = None
    stop: Stop | None = None


class ConvergenceTest:
    """One test of one point.

    It updates `progress` with the rescues and the measured noise. The loop records the verdict.

    Args:
        options: the optimizer's options, of which only `tolerance_grad` is read.
        decrease_in_method_model: computes the decrease that the method's own curvature predicts.
        never_rises: refuse a step even if it raises the loss only by rounding error.
    """

    def __init__(
        self,
        objective: Objective,
        progress: Progress,
        point: Point,
        options: Mapping[str, Any],
        decrease_in_method_model: Callable[[], float],
        never_rises: bool,
    ) -> None:
        self._objective = objective
        self._progress = progress
        self._point = point
        self._tolerance_grad: float | None = options["tolerance_grad"]
        self._decrease_in_method_model = decrease_in_method_model
        self._never_rises = never_rises
        self._max_noise = progress.max_noise(objective, point)
        self._scale = progress.scale(point, objective.precision)

    def decide(self) -> Decision:
        """Run the test.

        If `max_eval` runs out, BudgetSpent is raised, so that the next call of `step` can run the
        test. But if the test already had all of this call's budget, the run stops.
        """
        objective = self._objective
        progress = self._progress
        point = self._point
        stop = runaway_after_progress(objective, progress, point)
        if stop is not None:
            return Decision(stop=stop)
        if objective.has_sixteen_bits:
            stop = messages.stalled(objective, point, decrease=math.nan, rounding=math.nan)
            return Decision(stop=stop)

        # Every call of `step` spends one evaluation on its starting point.
        has_whole_budget = objective.evaluations == 1
        work = progress.calls + progress.products
        # A rescue has shown that the problem is hard, so later models get a larger budget.
        is_thorough = progress.rescues > 0
        try:
            model = build_model(objective, point, self._scale, work, is_thorough)
            return self._decide_by(model)
        except BudgetSpent:
            if not has_whole_budget:
                raise
            # The next call would have no more room for the test than this one had.
            progress.too_small_budget = objective.max_eval or math.inf
            return Decision(stop=messages.no_budget_for_test(point, objective.max_eval))

    def _decide_by(self, model: QuadraticModel) -> Decision:
        """Steps 3 to 5 of the list at the top of this module."""
        rounding = self._rounding_error(model)
        rescue = self._rescue(model, rounding)
        if rescue is not None:
            self._progress.rescues += 1
            return Decision(step=rescue)

        decrease = model.predicted_decrease
        predicts_decrease = decrease > rounding
        if not predicts_decrease and not model.is_positive_definite:
            # The model may have missed a narrow valley. The method's own curvature can resolve
            # one if it is a Gauss-Newton matrix; other methods return 0.
            decrease = max(decrease, self._decrease_in_method_model())

        # These comparisons are negated so that a decrease of NaN does not count as converged.
        if not decrease <= rounding:
            stop = self._measure_noise()
            if stop is not None:
                return Decision(stop=stop)
            # The measured noise excuses the decrease only if H is known to be positive definite.
            if model.is_positive_definite:
                rounding = max(rounding, self._objective.noise(self._point.loss))
        if not decrease <= rounding:
            return Decision(stop=self._explain_failure(decrease, rounding))
        return self._finish(model, decrease, rounding)

    def _rounding_error(self, model: QuadraticModel) -> float:
        """The largest decrease that counts as none.

        It is the rounding error of the loss itself, plus an allowance for the rounding of the
        parameters. The allowance has a loose cap where the point is clearly a minimum: H is
        positive definite, or the whole loss is within the allowance, as in an exact fit.
        """
        loss_size = abs(self._point.loss)
        epsilon = self._objective.epsilon
        is_loss_all_rounding = loss_size <= model.parameter_rounding
        if model.is_positive_definite or is_loss_all_rounding:
            cap = self._max_noise
        else:
            # In a narrow valley, the steep sides make the allowance large. It could then hide a
            # real decrease along the floor.
            cap = epsilon**CANCELLATION_EPSILON_POWER * loss_size
        return LOSS_NOISE_ROUNDINGS * epsilon * loss_size + min(model.parameter_rounding, cap)

    def _rescue(self, model: QuadraticModel, rounding: float) -> Step | None:
        """A step to a better point, along Newton's step or else along negative curvature."""
        if self._progress.rescues >= _MAX_RESCUES:
            return None
        if model.predicted_decrease > rounding:
            step = self._search_along_newton_step(model)
            if step is not None:
                return step
        # `leave_saddle` moves along a straight line, which would ignore bounds and l1.
        if model.negative_curvature is not None and self._objective.penalties.smooth:
            return leave_saddle(self._objective, self._point, model.negative_curvature)
        return None

    def _newton_path(self, model: QuadraticModel) -> Line:
        """The path x + α·(Newton's step). Coordinates stop at bounds and at the kinks of l1."""
        objective = self._objective
        point = self._point
        step = model.newton_step
        if objective.penalties.smooth:
            return Line(objective, point, step)
        # Within this box no coordinate leaves its bounds, and none under l1 changes its sign.
        box, _ = objective.penalties.orthant(point.x, point.gradient, point.subgradient)
        bound_ahead = torch.where(step > 0, box.upper, box.lower)
        is_blocked = point.x == bound_ahead
        return BoxedPath(objective, point, step.masked_fill(is_blocked, 0), box)

    def _search_along_newton_step(self, model: QuadraticModel) -> Step | None:
        """A strong Wolfe search from the full step, whatever options the method itself has."""
        search = LineSearch(
            self._objective,
            {"lr": 1, "line_search_fn": "strong_wolfe"},
            Memory(),
            c1=_SUFFICIENT_DECREASE,
            c2=_CURVATURE_CONDITION,
        )
        loss = self._point.loss
        step = None
        with suppress(PatienceSpent), self._objective.patient_for(_RESCUE_PATIENCE_CALLS, loss):
            step = search.follow(self._newton_path(model), scaled=True)
        # Where the loss's change is within rounding, the search goes by the slopes. So it may
        # accept a point whose loss is slightly higher.
        if step is not None and self._never_rises and step.point.loss > loss:
            return None
        return step

    def _measure_noise(self) -> Stop | None:
        """Measure and keep the noise in the loss. Returns a stop if the closure is random."""
        objective = self._objective
        point = self._point
        noise = measure_noise(objective, point, self._scale)
        if noise > self._max_noise:
            second_loss = unrepeatable_loss(objective, point, self._max_noise)
            if second_loss is not None:
                return messages.unrepeatable(point.loss, second_loss)
        noise = min(noise, self._max_noise)
        self._progress.noise = noise
        objective.measured_noise = noise
        return None

    def _explain_failure(self, decrease: float, rounding: float) -> Stop:
        """The stop for a point at which a decrease is predicted, but no step achieves it."""
        fault = find_fault(self._objective, self._point, self._scale)
        if fault is not None:
            return messages.search_failed(self._point, fault)
        return messages.stalled(self._objective, self._point, decrease, rounding)

    def _finish(self, model: QuadraticModel, decrease: float, rounding: float) -> Decision:
        """The final step and the stop, for a point at which only rounding error is left."""
        step = self._final_newton_step(model)
        end = self._point if step is None else step.point

        tolerance = self._tolerance_grad
        if tolerance is not None and end.grad_norm <= tolerance:
            return Decision(step, messages.within_gradient(end, tolerance))
        curves_upwards = model.is_positive_definite and not model.has_flat_coordinate
        evidence = messages.only_rounding_left(
            decrease, rounding, curves_upwards, model.directions_searched
        )
        stop = messages.at_precision_limit(self._objective, end, tolerance, evidence)
        return Decision(step, stop)

    def _final_newton_step(self, model: QuadraticModel) -> Step | None:
        """Newton's step, if it lowers the gradient norm and does not measurably raise the loss."""
        objective = self._objective
        point = self._point
        lengths: tuple[float, ...]
        if self._never_rises:
            lengths = _FINAL_STEP_LENGTHS_IF_NEVER_RISING
            max_loss = point.loss
        else:
            lengths = (1.0,)
            max_loss = point.loss + objective.noise(point.loss)

        for length in lengths:
            if not objective.can_afford(1):
                return None
            rounds_to_no_move = torch.equal(point.x + model.newton_step, point.x)
            if rounds_to_no_move:
                return None
            path = self._newton_path(model)
            end: Point | None = path(length).point  # None if the loss or gradient is not finite.
            if end is None or end.grad_norm >= point.grad_norm:
                return None
            if end.loss <= max_loss:
                return Step(end, norm(end.x - point.x))
        return None
