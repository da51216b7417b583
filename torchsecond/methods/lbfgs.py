"""Limited-memory BFGS, with bounds and l1."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Callback, Loop, Outcome, Run, UncheckedStep
from torchsecond.core.options import FLAG, Params, at_least
from torchsecond.core.result import Result
from torchsecond.core.stopping import messages
from torchsecond.curvature.box_model import BoxModel
from torchsecond.curvature.limited_memory import LimitedMemory, powell_weight
from torchsecond.linalg.vectors import read
from torchsecond.objective.closure import Closure, ClosureRules
from torchsecond.objective.point import Point
from torchsecond.search.paths import BoxedPath, Line
from torchsecond.search.step import Step

_HISTORY_SIZE = 100
# The box model costs the square of the history.
_BOXED_HISTORY_SIZE = 20


class LBFGS(LineSearchOptimizer, torch.optim.LBFGS):
    """Limited-memory BFGS. It takes the arguments of `torch.optim.LBFGS`, in the same order and sense.

    It is an instance of torch's class, and keeps torch's `n_iter`, `func_evals` and `prev_loss` in the state of its
    first parameter.

    With bounds it is L-BFGS-B. With `l1` it takes that same step inside the downhill orthant, where the
    penalty is linear; OWL-QN (Andrew and Gao 2007) instead projects the unconstrained step.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        max_iter: iterations per `step`.
        max_eval: the most closure calls per `step`.
        tolerance_grad: stop when no entry of the gradient exceeds this.
        tolerance_change: stop when the loss or the parameters change by less than this.
        history_size: the pairs kept: by default 100, or 20 with bounds or `l1`.
        line_search_fn: None takes torch's fixed steps.
        maximize: minimise the negative of what the closure returns. `Result` reports that negative.
        damping: treat a pair with too little curvature by Powell's damping (True) or by skipping it
            (False). The default damps after a search that does not ensure curvature, such as Armijo's.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> result = ts.LBFGS([w], l1=2.0, upper=1.5).minimize(lambda: (w - torch.tensor([0.5, 3.0])).square().sum())
        >>> w.tolist()
        [0.0, 1.5]
    """

    _rules = SEARCH_RULES | {
        "history_size": at_least(1).or_none(),
        "damping": FLAG.or_none(),
        "maximize": FLAG,
    }
    _penalties = ("l1", "lower", "upper")
    _numel_cache = None  # For the private methods of torch's class, which some programs call.

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = "strong_wolfe",
        *,
        maximize: bool = False,
        damping: bool | None = None,
        **options: Any,
    ) -> None:
        budgets = {"max_iter": max_iter, "max_eval": max_eval}
        tolerances = {"tolerance_grad": tolerance_grad, "tolerance_change": tolerance_change}
        own = {
            "lr": lr,
            "history_size": history_size,
            "line_search_fn": line_search_fn,
            "damping": damping,
        }
        super().__init__(params, own | budgets | tolerances | {"maximize": maximize}, options)

    @cached_property
    def _params(self) -> list[Tensor]:  # type: ignore[override]
        """As in torch."""
        return self.param_groups[0]["params"]

    def _counters(self) -> dict[str, Any]:
        """torch's, where programs written for it look for them."""
        counters = self.state.setdefault(self._all_parameters()[0], {})
        counters.setdefault("func_evals", 0)
        counters.setdefault("n_iter", 0)
        return counters

    def _prepare(
        self, closure: Closure | None, max_eval: int | None
    ) -> tuple[Loop, dict[str, Any]]:
        if closure is None or not callable(closure):
            return super()._prepare(closure, max_eval)
        counters = self._counters()
        state = self._spanning_state()
        if (
            state.get("has_counted") and not counters["n_iter"]
        ):  # In torch, a count of zero starts afresh.
            state.clear()

        def counted() -> Any:
            loss = closure()
            counters["func_evals"] += 1
            return loss

        return super()._prepare(counted, max_eval)

    def _iterate(
        self,
        closure: Closure | None,
        max_iter: int,
        max_eval: int | None,
        callback: Callback | None,
        is_step: bool,
    ) -> tuple[Result, Any]:
        counters = self._counters()
        count_before = counters["n_iter"]
        result, first_loss = super()._iterate(closure, max_iter, max_eval, callback, is_step)
        # torch counts an iteration in every step that begins above tolerance_grad, and some loops end only by that.
        is_above_tolerance = result.grad_norm > (self.param_groups[0]["tolerance_grad"] or 0)
        if counters["n_iter"] == count_before and is_above_tolerance and max_iter > 0:
            counters["n_iter"] += 1
            counters["prev_loss"] = result.loss
        return result, first_loss

    def _closure_rules(self, options: Mapping[str, Any]) -> ClosureRules:
        has_fixed_steps = options["line_search_fn"] is None
        is_single_step = options["max_iter"] == 1 or options["max_eval"] == 1
        return ClosureRules(
            allows_other_loss=has_fixed_steps,
            allows_ready_gradient=has_fixed_steps and is_single_step,
        )

    def _advance(self, run: Run, point: Point) -> Outcome:
        counters = self._counters()
        counters["n_iter"] += 1
        counters["prev_loss"] = point.loss
        self._spanning_state()["has_counted"] = True

        objective = run.objective
        smooth = objective.penalties.smooth
        capacity = run.options["history_size"] or (_HISTORY_SIZE if smooth else _BOXED_HISTORY_SIZE)
        pairs = LimitedMemory(run.memory.curvature, capacity)
        has_fixed_steps = run.options["line_search_fn"] is None
        has_one_evaluation = run.options["max_eval"] == 1 and objective.max_eval == 1
        if smooth and has_fixed_steps and (objective.has_ready_gradient or has_one_evaluation):
            return _unchecked_step(run, point, pairs)
        if len(pairs):
            return (
                self._free_step(run, point, pairs)
                if smooth
                else self._boxed_step(run, point, pairs)
            )
        first = _first_fixed_step(run, point) if has_fixed_steps else None
        step = self._search(run).along(point, -point.gradient, scaled=False, first=first)
        if step is not None:
            _learn(pairs, point, step.point, step.point.gradient - point.gradient)
        return step

    def _free_step(self, run: Run, point: Point, pairs: LimitedMemory) -> Step | None:
        # Sy is the difference of Sg at two iterates, so it costs no pass over the history of its own.
        before = run.memory.of_objective.pop("projection", None)
        before = pairs.project(point.gradient) if before is None else before
        line = Line(run.objective, point, pairs.solve(point.gradient, before, sign=-1))
        step = self._search(run).follow(line, scaled=True)
        if step is None:
            return None
        (end, length), slope = step, line.slope
        del line  # Its direction would be a vector too many at the peak.
        change, after = end.gradient - point.gradient, pairs.project(end.gradient)
        cross = after - before
        # Here Bs = −α·g, so both curvatures follow from the slopes.
        weight = powell_weight(end.measured[0] - slope, -length * slope) if _damps(run) else 1.0
        if weight < 1:
            change, cross = (
                torch.lerp(-length * point.gradient, change, weight),
                torch.lerp(-length * before, cross, weight),
            )
        if (slot := _learn(pairs, point, end, change, cross)) is not None:
            torch.dot(pairs.state["S"][slot], end.gradient, out=after.resize_(len(pairs))[slot])
        run.memory.of_objective["projection"] = after
        return step

    def _boxed_step(self, run: Run, point: Point, pairs: LimitedMemory) -> Step | None:
        run.memory.of_objective.pop("projection", None)
        box, gradient = run.objective.penalties.orthant(point.x, point.gradient, point.subgradient)
        model = BoxModel(pairs, gradient)
        direction = model.step(box.lower - point.x, box.upper - point.x)
        step = self._search(run).follow(
            BoxedPath(run.objective, point, direction, box), scaled=True
        )
        if step is None:
            return None
        move, change = step.point.x - point.x, step.point.gradient - point.gradient
        if _damps(run):
            modelled = model.product(move)
            change = torch.lerp(
                modelled, change, powell_weight(*read(move @ change, move @ modelled))
            )
        # What happens to the gradient of a coordinate that stays put is no guide to the free ones.
        _learn(pairs, point, step.point, change * (move != 0))
        return step


def _first_fixed_step(run: Run, point: Point) -> float:
    """torch's length for a step along the gradient."""
    return run.options["lr"] * min(1.0, 1 / float(point.subgradient.abs().sum()))


def _unchecked_step(run: Run, point: Point, pairs: LimitedMemory) -> Outcome:
    """torch's fixed step, for a closure that gives one gradient a call. So its pairs must span two calls."""
    last = run.memory.curvature.pop("unchecked_start", None)
    if last is not None:
        x, gradient = last
        pairs.update(point.x - x, point.gradient - gradient, point.grad_norm)
    if len(pairs):
        move = pairs.solve(point.gradient, sign=-run.options["lr"])
    else:
        move = -_first_fixed_step(run, point) * point.gradient
    end = point.x + move
    if not end.isfinite().all():
        return messages.overflowing_step(point)
    run.memory.curvature["unchecked_start"] = [point.x, point.gradient]
    return UncheckedStep(end)


def _damps(run: Run) -> bool:
    damping = run.options["damping"]
    return (
        run.options["line_search_fn"] not in (None, "strong_wolfe") if damping is None else damping
    )


def _learn(
    pairs: LimitedMemory, start: Point, end: Point, change: Tensor, cross: Tensor | None = None
) -> int | None:
    return pairs.update(end.x - start.x, change, max(start.grad_norm, end.grad_norm), cross)
