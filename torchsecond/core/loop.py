"""The one iteration loop: budgets, rollback, history and stopping, for every method."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsecond.core.result import History, Record, Result, Status, Stop
from torchsecond.core.stopping import messages
from torchsecond.core.stopping.progress import Change, Progress
from torchsecond.core.stopping.standstill import IdleCalls, cause_of_long_searches
from torchsecond.core.stopping.verdict import Judge, plain_verdict
from torchsecond.objective.objective import BudgetSpent, Objective, PatienceSpent
from torchsecond.objective.point import Point
from torchsecond.search.saddle import leave_saddle
from torchsecond.search.step import Memory, Step, kept_in

Callback = Callable[[Record], Any]

# In the optimizer's memory, once the closure runs without TF32.
_NEEDS_DIGITS = "closure_needs_digits"


@dataclass
class Run:
    """What a method works with during one call of `step` or `minimize`."""

    objective: Objective
    options: Mapping[str, Any]
    memory: Memory
    restarted: bool = False
    """The last search failed, and the method's memory was dropped."""
    curvature: str | None = None
    """For `Result.curvature`."""
    is_single_iteration: bool = False
    """Whether the call allows just one, as on a mini-batch."""
    is_reordered: bool = False
    """Whether the objective is the last call's, with its rows in another order."""


class LastStep(NamedTuple):
    """A step after which the method knows that the run is over."""

    step: Step
    stop: Stop


class UncheckedStep(NamedTuple):
    """A move to a point that cannot be evaluated. It ends the call."""

    x: Tensor


Outcome = Step | LastStep | UncheckedStep | Stop | None
"""Of an iteration. None means that no step was found; a Stop, that none is needed."""


class Method(Protocol):
    _never_rises: ClassVar[bool]

    def _gain_in_model(self, run: Run, point: Point) -> float: ...

    def _advance(self, run: Run, point: Point) -> Outcome: ...

    def _negative_curvature(self, run: Run, point: Point) -> Tensor | None: ...


class Loop:
    """Drives a method from where the parameters are until something stops it."""

    def __init__(self, method: Method, run: Run, progress: Progress) -> None:
        self.method = method
        self.run = run
        self.objective = run.objective
        self.progress = progress
        self.history = History()
        self._verdict_products = 0
        self._began = time.perf_counter()
        self._unchecked_step: UncheckedStep | None = None

    def iterate(self, max_iter: int, callback: Callback | None, is_step: bool) -> Result:
        """With `is_step`, the call ends early if long searches show a fault in the closure."""
        self.run.is_single_iteration = max_iter == 1
        self.objective.callers_precision.closure_needs_digits = (
            _NEEDS_DIGITS in self.run.memory.of_optimizer
        )
        self.point = self.objective.start()
        try:
            self._record(0.0)
            change = self.progress.take_up(self.objective, self.point, self.run.options)
            if change is not Change.NONE:
                self.run.memory.of_objective.clear()
            self.run.is_reordered = change is Change.REORDERED
            stop = self._descend(max_iter, callback, is_step)
        except BudgetSpent:
            stop = self._out_of_budget(Status.MAX_EVAL, self.objective.max_eval)
        finally:
            self.objective.rest_on(self.point)
            if self._unchecked_step is not None:
                self.objective.parameters.write(self._unchecked_step.x)
            self.objective.parameters.mark_changed()
        stop = self._unless_standing_still(stop)
        return Result(
            loss=self.point.loss,
            grad_norm=self.point.grad_norm,
            status=stop.status,
            message=stop.message,
            iterations=len(self.history) - 1,
            evaluations=self.objective.evaluations,
            products=self.objective.products + self._verdict_products,
            curvature=self.run.curvature,
            history=self.history,
        )

    def _unless_standing_still(self, stop: Stop) -> Stop:
        """The stop; or, if the budget has been too small for a step time and again, one that says so."""
        with kept_in(self.run.memory.of_optimizer, IdleCalls) as idle:
            is_idle = stop.status is Status.MAX_EVAL and len(self.history) == 1
            idle.idle_calls = idle.idle_calls + 1 if is_idle else 0
        if not idle.are_too_many(self.objective.max_eval):
            return stop
        stop = messages.budget_too_small(self.point, self.objective.max_eval, idle.idle_calls)
        self.objective.traits.warn_once("budget", stop.message)
        return stop

    def _descend(self, max_iter: int, callback: Callback | None, is_step: bool) -> Stop:
        while True:
            stop = self.progress.verdict or plain_verdict(
                self.objective, self.progress, self.point, self.run.options
            )
            way_down = None if stop is None else self._way_down(stop)
            if stop is not None and way_down is None:
                return stop
            if len(self.history) - 1 >= max_iter:
                return self._out_of_budget(Status.MAX_ITER, max_iter)
            if self.run.options["lr"] == 0:
                return Stop(Status.STALLED, "Stalled: lr is 0, so no step can be taken. Raise lr.")
            # A kink can pass for a fault. So a step first gets a closure call for each of its iterations.
            if is_step and not self.progress.has_ended and self.objective.evaluations >= max_iter:
                fault = cause_of_long_searches(self.objective, self.progress, self.point)
                if fault is not None and not self._was_held_back_by_tf32():
                    return fault
            spent = self._trials
            if way_down is not None:
                step: Outcome = self._leave_saddle(way_down)
            else:
                step = self._judge() if self.progress.has_ended else self._next_step()
            self.progress.calls += self._trials - spent
            if step is None:
                continue
            if isinstance(step, Stop):
                return step
            if isinstance(step, UncheckedStep):
                self._unchecked_step = step
                return messages.unchecked_step(self.point)
            step, stop = step if isinstance(step, LastStep) else (step, None)
            self._accept(step, stop)
            if callback is not None and self._asks_to_stop(callback):
                return messages.by_callback(len(self.history) - 1, self.point)
            if stop is not None:
                return stop

    @property
    def _trials(self) -> int:
        return self.objective.evaluations - self.objective.repeats

    def _way_down(self, stop: Stop) -> Tensor | None:
        """A met tolerance does not end the run of a method that sees negative curvature there."""
        is_open = stop.status is Status.CONVERGED and not self.progress.confirmed
        direction = self.method._negative_curvature(self.run, self.point) if is_open else None
        self.progress.conclude(stop, confirmed=direction is None)
        return direction

    def _leave_saddle(self, direction: Tensor) -> Step | None:
        step = leave_saddle(self.objective, self.point, direction)
        self.progress.confirmed = step is None
        if step is not None:
            self._forget()
        return step

    def _next_step(self) -> Outcome:
        try:
            with self.objective.patient_for(
                self.progress.patience(self.objective, self.run.options), self.point.loss
            ):
                step = self.method._advance(self.run, self.point)
        except PatienceSpent:
            self.progress.has_ended = True
            return None
        self.run.restarted = step is None and self.progress.may_restart(self.run.restarted)
        if self.run.restarted:
            self._forget()
        return step

    def _was_held_back_by_tf32(self) -> bool:
        """Before a verdict, run the closure without TF32 from now on. If that changes it, start afresh from here."""
        objective = self.objective
        if (
            objective.traits.coarsest is not torch.float32
            or not objective.callers_precision.may_round_closure
        ):
            return False
        objective.callers_precision.closure_needs_digits = True
        self.run.memory.of_optimizer[_NEEDS_DIGITS] = True
        point = objective.evaluate(self.point.x)
        if not point.finite:
            return False
        self.point = point
        if self.progress.take_up(objective, point, self.run.options) is not Change.NEW:
            return False
        self._forget()
        objective.traits.excess_trials = 0
        objective.traits.warn_once("tf32", messages.HELD_BACK_BY_TF32)
        return True

    def _judge(self) -> Outcome:
        if self._was_held_back_by_tf32():
            return None
        if self.objective.ranks.any(self.objective.traits.is_outdated):
            epsilon = self.objective.epsilon
            self.objective.renew_traits(self.point)
            if (
                self.objective.epsilon < epsilon
            ):  # Progress ended at the rounding of an earlier closure.
                self.progress.has_ended = False
                return None
        model_gain = partial(self.method._gain_in_model, self.run, self.point)
        judge = Judge(
            self.objective,
            self.progress,
            self.point,
            self.run.options,
            model_gain,
            self.method._never_rises,
        )
        products = self.objective.products
        try:
            step, stop = judge.decide()
        finally:  # The history shows the method's own work.
            self._verdict_products += self.objective.products - products
            self.objective.products = products
        if stop is None:
            self._forget()
            return step
        self.progress.conclude(stop)
        return stop if step is None else LastStep(step, stop)

    def _forget(self) -> None:
        self.run.memory.curvature.clear()
        self.run.memory.of_objective.clear()

    def _accept(self, step: Step, stop: Stop | None) -> None:
        before, self.point, was_judged = self.point, step.point, self.progress.has_ended
        self.progress.observe(self.objective, before, self.point, self.run.options)
        if stop is not None and was_judged:
            self.progress.conclude(stop)
        self._record(step.length)

    def _record(self, length: float) -> None:
        point, objective, seconds = self.point, self.objective, time.perf_counter() - self._began
        self.history.append(
            Record(
                len(self.history),
                objective.evaluations,
                length,
                point.loss,
                point.grad_norm,
                seconds,
                objective.products,
            )
        )

    def _asks_to_stop(self, callback: Callback) -> bool:
        self.objective.rest_on(self.point)
        try:
            with self.objective.callers_precision.callers_tf32():
                wish = bool(callback(self.history[-1]))
        except StopIteration:
            wish = True
        return self.objective.ranks.any(wish)

    def _out_of_budget(self, status: Status, budget: int | None) -> Stop:
        return messages.out_of_budget(
            status, budget, self.point, self.run.options["tolerance_grad"]
        )
