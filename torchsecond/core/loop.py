"""The one iteration loop: budgets, rollback, history and stopping, for every method."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchsecond.core.result import History, Record, Result, Status, Stop
from torchsecond.core.stopping import Monitor
from torchsecond.objective.objective import BudgetSpent, Objective, Point
from torchsecond.search.saddle import leave_saddle
from torchsecond.search.step import Memory, Step

Callback = Callable[[Record], Any]


@dataclass
class Run:
    """What a method works with during one call of `step` or `minimize`."""

    objective: Objective
    options: Mapping[str, Any]
    memory: Memory
    restarted: bool = False
    """The last search failed, and the method's memory was dropped."""
    last_iteration: bool = False
    """No iteration of this call will follow, so none will need the graph of a trial."""
    curvature: str | None = None
    """For `Result.curvature`."""


class LastStep(NamedTuple):
    """A step after which the method knows that the run is over."""

    step: Step
    stop: Stop


Outcome = Step | LastStep | Stop | None
"""Of an iteration. None means that no step was found; a Stop, that none is needed."""


class Method(Protocol):
    def _advance(self, run: Run, point: Point) -> Outcome: ...

    def _negative_curvature(self, run: Run, point: Point) -> Tensor | None: ...


class Loop:
    """Drives a method from where the parameters are until something stops it."""

    def __init__(self, method: Method, run: Run, monitor: Monitor) -> None:
        self.method = method
        self.run = run
        self.objective = run.objective
        self.monitor = monitor
        self.history = History()
        self._began = time.perf_counter()

    def iterate(self, max_iter: int, callback: Callback | None) -> Result:
        self.point = self.objective.start()
        try:
            self._record(0.0)
            if self.monitor.begin(self.point):
                self.run.memory.transient.clear()
            stop = self._descend(max_iter, callback)
        except BudgetSpent:
            stop = self._out_of_budget(Status.MAX_EVAL, self.objective.max_eval)
        finally:
            self.objective.rest_on(self.point)
            self.objective.parameters.mark_changed()
        return Result(
            loss=self.point.loss,
            grad_norm=self.point.grad_norm,
            status=stop.status,
            message=stop.message,
            iterations=len(self.history) - 1,
            evaluations=self.objective.evaluations,
            products=self.objective.products,
            curvature=self.run.curvature,
            history=self.history,
        )

    def _descend(self, max_iter: int, callback: Callback | None) -> Stop:
        while True:
            stop = self.monitor.verdict(self.point)
            way_down = None if stop is None else self._way_down()
            if stop is not None and way_down is None:
                return stop
            if len(self.history) > max_iter:
                return self._out_of_budget(Status.MAX_ITER, max_iter)
            if self.run.options["lr"] == 0:
                return Stop(Status.STALLED, "Stalled: lr is 0, so no step can be taken. Raise lr.")
            self.run.last_iteration = len(self.history) == max_iter
            step = self._next_step() if way_down is None else self._leave_saddle(way_down)
            if step is None:
                continue
            if isinstance(step, Stop):
                return step
            step, stop = step if isinstance(step, LastStep) else (step, None)
            self._accept(step)
            if callback is not None and self._asks_to_stop(callback):
                return Stop(
                    Status.CALLBACK,
                    f"Stopped by the callback after {len(self.history) - 1} iterations, at a gradient norm of "
                    f"{self.point.grad_norm:.2e}. Call again to carry on.",
                )
            if stop is not None:
                return stop

    def _way_down(self) -> Tensor | None:
        direction = None if self.monitor.confirmed else self.method._negative_curvature(self.run, self.point)
        if direction is None:
            self.monitor.confirm()
        return direction

    def _leave_saddle(self, direction: Tensor) -> Step | None:
        step = leave_saddle(self.objective, self.point, direction)
        if step is None:
            self.monitor.confirm()
        else:
            self._forget()
        return step

    def _next_step(self) -> Outcome:
        step = self.method._advance(self.run, self.point)
        self.run.restarted = step is None and self.monitor.failed(self.point, self.run.restarted)
        if self.run.restarted:
            self._forget()
        return step

    def _forget(self) -> None:
        self.run.memory.curvature.clear()
        self.run.memory.transient.clear()

    def _accept(self, step: Step) -> None:
        before, self.point = self.point, step.point
        self.monitor.observe(before, self.point)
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
            wish = bool(callback(self.history[-1]))
        except StopIteration:
            wish = True
        return self.objective.ranks.any(wish, self.point.x)

    def _out_of_budget(self, status: Status, budget: int | None) -> Stop:
        tolerance = self.monitor.tolerance_grad
        aim = "not yet shown to be rounding error" if tolerance is None else f"against tolerance_grad={tolerance:g}"
        return Stop(
            status,
            f"Out of budget: {status.value}={budget} is spent and the gradient norm is {self.point.grad_norm:.2e}, "
            f"{aim}. Call again to carry on, or raise {status.value}.",
        )
