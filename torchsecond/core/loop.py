"""The iteration loop that the optimizer classes share: budgets, rollback, history and stopping.

One `Loop` serves one call of `step` or `minimize`. It evaluates the starting point, and repeats:

1. Stop if there is a verdict on the current point, or if a budget is spent.
2. Get a step from the method. Once progress has ended, run the convergence test instead, which
   gives a step, a verdict or both. `core/stopping/` describes these.
3. Accept the step, record it, and call the user's callback.

If the method finds no step, it is *restarted*: its memory is dropped, and it tries again. However
the call ends, even by an exception, the parameters are put back on the last accepted point.
"""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsecond.core.method import LastStep, Method, Outcome, Run, UncheckedStep
from torchsecond.core.result import History, Record, Result, Status, Stop
from torchsecond.core.stopping import messages
from torchsecond.core.stopping.objective_change import Change
from torchsecond.core.stopping.progress import Progress
from torchsecond.core.stopping.quick_tests import stop_before_iteration
from torchsecond.core.stopping.standstill import IdleCalls, cause_of_long_searches
from torchsecond.core.stopping.verdict import ConvergenceTest
from torchsecond.objective.limits import BudgetSpent, PatienceSpent
from torchsecond.objective.point import Point
from torchsecond.records import kept_in
from torchsecond.search.saddle import leave_saddle
from torchsecond.search.step import Step

Callback = Callable[[Record], object]
"""Is given the record of each iteration. A true result stops the run."""

# This key is in `Memory.of_optimizer` once the closure has to run without TF32.
_WITHOUT_TF32_KEY = "closure_needs_digits"


class Loop:
    """Drives a method from where the parameters are until something stops it."""

    point: Point
    """The last accepted point."""

    def __init__(self, method: Method, run: Run, progress: Progress) -> None:
        self.method = method
        self.run = run
        self.objective = run.objective
        self.progress = progress
        self.history = History()
        self._products_in_tests = 0
        self._start_time = time.perf_counter()
        self._unchecked_step: UncheckedStep | None = None

    def iterate(self, max_iter: int, callback: Callback | None, is_step: bool) -> Result:
        """Run the loop.

        Args:
            is_step: the caller is `step`, which ends early if long searches show a faulty closure.
        """
        objective = self.objective
        run = self.run
        run.is_single_iteration = max_iter == 1
        objective.callers_precision.forbids_tf32 = _WITHOUT_TF32_KEY in run.memory.of_optimizer
        self.point = objective.start()
        try:
            self._record(step_length=0.0)
            change = self.progress.resume(objective, self.point, run.options)
            if change is not Change.NONE:
                run.memory.of_objective.clear()
            run.is_reordered = change is Change.REORDERED
            stop = self._iterate_until_stop(max_iter, callback, is_step)
        except BudgetSpent:
            stop = self._out_of_budget(Status.MAX_EVAL, objective.max_eval)
        finally:
            objective.restore(self.point)
            if self._unchecked_step is not None:
                objective.parameters.write(self._unchecked_step.x)
            objective.parameters.mark_changed()

        stop = self._count_idle_call(stop) or stop
        return Result(
            loss=self.point.loss,
            grad_norm=self.point.grad_norm,
            status=stop.status,
            message=stop.message,
            iterations=self._iterations,
            evaluations=objective.evaluations,
            products=objective.products + self._products_in_tests,
            curvature=run.curvature,
            history=self.history,
        )

    @property
    def _iterations(self) -> int:
        return len(self.history) - 1

    def _iterate_until_stop(self, max_iter: int, callback: Callback | None, is_step: bool) -> Stop:
        """Repeat the three steps at the top of this module. Raises BudgetSpent at `max_eval`.

        A pass that finds no step is no iteration. It changes the state for the next pass, as by
        restarting the method or by ending the progress.
        """
        while True:
            stop = self.progress.verdict or stop_before_iteration(
                self.objective, self.progress, self.point, self.run.options
            )
            negative_curvature = None
            if stop is not None:
                negative_curvature = self._conclude_unless_saddle(stop)
                if negative_curvature is None:
                    return stop
            if self._iterations >= max_iter:
                return self._out_of_budget(Status.MAX_ITER, max_iter)
            if self.run.options["lr"] == 0:
                return messages.zero_learning_rate()
            # Long searches at a kink look like a faulty closure, though the run may get past it. So
            # the closure is examined only once the call has made `max_iter` evaluations.
            if is_step and not self.progress.has_ended and self.objective.evaluations >= max_iter:
                fault = cause_of_long_searches(self.objective, self.progress, self.point)
                if fault is not None and not self._restart_without_tf32():
                    return fault

            outcome = self._next_outcome(negative_curvature)
            if outcome is not None:
                stop = self._apply(outcome, callback)
                if stop is not None:
                    return stop

    def _conclude_unless_saddle(self, stop: Stop) -> Tensor | None:
        """Keep the verdict. Returns a direction of negative curvature, if the method sees one.

        A tolerance can be met at a saddle point. A method that sees the way down then goes on.
        """
        direction = None
        if stop.status is Status.CONVERGED and not self.progress.confirmed:
            direction = self.method._negative_curvature(self.run, self.point)
        self.progress.conclude(stop, confirmed=direction is None)
        return direction

    def _next_outcome(self, negative_curvature: Tensor | None) -> Outcome:
        """Look for one step, and count the closure calls that this takes."""
        trials_before = self.objective.trials
        products_before = self.objective.products
        outcome: Outcome
        if negative_curvature is not None:
            outcome = self._leave_saddle(negative_curvature)
        elif self.progress.has_ended:
            outcome = self._test_convergence()
        else:
            outcome = self._step_by_method()
        self.progress.calls += self.objective.trials - trials_before
        self.progress.products += self.objective.products - products_before
        return outcome

    def _leave_saddle(self, direction: Tensor) -> Step | None:
        """Search along negative curvature. If that gains nothing, the verdict becomes final."""
        step = leave_saddle(self.objective, self.point, direction)
        self.progress.confirmed = step is None
        if step is not None:
            self._drop_memory()
        return step

    def _step_by_method(self) -> Outcome:
        """Ask the method for a step. If it has none, either restart it or end the progress."""
        patience = self.progress.patience(self.objective, self.run.options)
        try:
            with self.objective.patient_for(patience, self.point.loss):
                outcome = self.method._advance(self.run, self.point)
        except PatienceSpent:
            self.progress.has_ended = True
            return None
        if outcome is not None:
            self.run.restarted = False
            return outcome
        self.run.restarted = self.progress.note_failed_search(self.run.restarted)
        if self.run.restarted:
            self._drop_memory()
        return None

    def _test_convergence(self) -> Outcome:
        """Run the convergence test, unless the closure can be more precise than was assumed."""
        objective = self.objective
        if self._restart_without_tf32():
            return None
        if objective.ranks.any(objective.traits.is_outdated):
            assumed_epsilon = objective.epsilon
            objective.renew_traits(self.point)
            if objective.epsilon < assumed_epsilon:
                # Progress ended at the rounding error of an earlier, less precise closure.
                self.progress.has_ended = False
                return None

        test = ConvergenceTest(
            objective,
            self.progress,
            self.point,
            self.run.options,
            decrease_in_method_model=partial(self.method._decrease_in_model, self.run, self.point),
            never_rises=self.method._never_rises,
        )
        products_before = objective.products
        try:
            step, stop = test.decide()
        finally:
            # The history shows only the method's own products, so the test's are counted apart.
            self._products_in_tests += objective.products - products_before
            objective.products = products_before

        if stop is None:  # A rescue. The method starts afresh from the better point.
            self._drop_memory()
            return step
        self.progress.conclude(stop)
        return stop if step is None else LastStep(step, stop)

    def _restart_without_tf32(self) -> bool:
        """Before a verdict, turn TF32 off for the closure, as its rounding may have ended progress.

        Returns whether that changed the objective, in which case a new run has begun here.
        """
        objective = self.objective
        precision = objective.callers_precision
        if objective.traits.coarsest is not torch.float32 or not precision.closure_may_use_tf32:
            return False
        precision.forbids_tf32 = True
        self.run.memory.of_optimizer[_WITHOUT_TF32_KEY] = True
        point = objective.evaluate(self.point.x)
        if not point.finite:
            return False
        self.point = point
        if self.progress.resume(objective, point, self.run.options) is not Change.NEW:
            return False
        self._drop_memory()
        objective.traits.excess_trials = 0
        objective.traits.warn_once("tf32", messages.HELD_BACK_BY_TF32)
        return True

    def _drop_memory(self) -> None:
        self.run.memory.curvature.clear()
        self.run.memory.of_objective.clear()

    def _apply(
        self, outcome: Step | LastStep | UncheckedStep | Stop, callback: Callback | None
    ) -> Stop | None:
        """Accept the outcome's step, if it has one. Returns the reason to end the call, if any."""
        if isinstance(outcome, Stop):
            return outcome
        if isinstance(outcome, UncheckedStep):
            self._unchecked_step = outcome
            return messages.unchecked_step(self.point, self.method._how_to_resume)
        stop = None
        if isinstance(outcome, LastStep):
            step, stop = outcome
        else:
            step = outcome

        is_from_convergence_test = self.progress.has_ended
        before = self.point
        self.point = step.point
        self.progress.note_step(self.objective, before, self.point, self.run.options)
        if stop is not None and is_from_convergence_test:
            # Noting the step has dropped the verdict, but it holds for the new point too.
            self.progress.conclude(stop)
        self._record(step.length)

        if callback is not None and self._callback_asks_to_stop(callback):
            return messages.by_callback(self._iterations, self.point, self.method._how_to_resume)
        return stop

    def _record(self, step_length: float) -> None:
        record = Record(
            iteration=len(self.history),
            evaluations=self.objective.evaluations,
            step_length=step_length,
            loss=self.point.loss,
            grad_norm=self.point.grad_norm,
            seconds=time.perf_counter() - self._start_time,
            products=self.objective.products,
        )
        self.history.append(record)

    def _callback_asks_to_stop(self, callback: Callback) -> bool:
        """Call it with the parameters at the accepted point. If one rank stops, all do."""
        self.objective.restore(self.point)
        try:
            with self.objective.callers_precision.callers_tf32():
                asks_to_stop = bool(callback(self.history[-1]))
        except StopIteration:
            asks_to_stop = True
        return self.objective.ranks.any(asks_to_stop)

    def _out_of_budget(self, status: Status, budget: int | None) -> Stop:
        tolerance = self.run.options["tolerance_grad"]
        return messages.out_of_budget(
            status, budget, self.point, tolerance, self.method._how_to_resume
        )

    def _count_idle_call(self, stop: Stop) -> Stop | None:
        """Count the calls that spend `max_eval` without a step. After too many, warn and stall."""
        with kept_in(self.run.memory.of_optimizer, IdleCalls) as idle:
            if stop.status is Status.MAX_EVAL and self._iterations == 0:
                idle.idle_calls += 1
            else:
                idle.idle_calls = 0
        max_eval = self.objective.max_eval
        if not idle.are_too_many(max_eval):
            return None
        stall = messages.no_budget_for_step(self.point, max_eval, idle.idle_calls)
        self.objective.traits.warn_once("budget", stall.message)
        return stall
