"""Limited-memory BFGS, with bounds and l1."""

from typing import Any

import torch
from torch import Tensor

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Outcome, Run
from torchsecond.core.options import FLAG, Params, at_least
from torchsecond.curvature.box_model import BoxModel
from torchsecond.curvature.limited_memory import LimitedMemory, powell_weight
from torchsecond.linalg.vectors import read
from torchsecond.objective.objective import Point
from torchsecond.search.paths import BoxedPath, Line
from torchsecond.search.step import Step

_HISTORY_SIZE = 100
# The box model costs the square of the history.
_BOXED_HISTORY_SIZE = 20


class LBFGS(LineSearchOptimizer):
    """Limited-memory BFGS. It takes the arguments of `torch.optim.LBFGS`, in the same order and sense.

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

    _rules = SEARCH_RULES | {"history_size": at_least(1).or_none(), "damping": FLAG.or_none(), "maximize": FLAG}
    _penalties = ("l1", "lower", "upper")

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
        own = {"lr": lr, "history_size": history_size, "line_search_fn": line_search_fn, "damping": damping}
        super().__init__(params, own | budgets | tolerances | {"maximize": maximize}, options)

    def _advance(self, run: Run, point: Point) -> Outcome:
        smooth = run.objective.penalties.smooth
        capacity = run.options["history_size"] or (_HISTORY_SIZE if smooth else _BOXED_HISTORY_SIZE)
        pairs = LimitedMemory(run.memory.curvature, capacity)
        if len(pairs):
            return self._free_step(run, point, pairs) if smooth else self._boxed_step(run, point, pairs)
        first = None
        if run.options["line_search_fn"] is None:
            first = float(run.options["lr"]) * min(1.0, 1 / float(point.subgradient.abs().sum()))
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
        step = self._search(run).follow(BoxedPath(run.objective, point, direction, box), scaled=True)
        if step is None:
            return None
        move, change = step.point.x - point.x, step.point.gradient - point.gradient
        if _damps(run):
            modelled = model.product(move)
            change = torch.lerp(modelled, change, powell_weight(*read(move @ change, move @ modelled)))
        # What happens to the gradient of a coordinate that stays put is no guide to the free ones.
        _learn(pairs, point, step.point, change * (move != 0))
        return step


def _damps(run: Run) -> bool:
    damping = run.options["damping"]
    return run.options["line_search_fn"] not in (None, "strong_wolfe") if damping is None else damping


def _learn(pairs: LimitedMemory, start: Point, end: Point, change: Tensor, cross: Tensor | None = None) -> int | None:
    return pairs.update(end.x - start.x, change, max(start.grad_norm, end.grad_norm), cross)
