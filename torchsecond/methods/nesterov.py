"""Nesterov's accelerated gradient method."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import FLAG, POSITIVE, Params, SearchOptions, one_of
from torchsecond.objective.point import Point
from torchsecond.search.step import Step

# The start of the call, the look-ahead point and one trial.
_CALLS_WITH_LOOK_AHEAD = 3


class Nesterov(LineSearchOptimizer):
    """Accelerated gradient descent; with `l1` or bounds, FISTA (Beck and Teboulle 2009).

    An iteration evaluates the closure twice: at the look-ahead point and at the new iterate. Unlike in
    FISTA, backtracking lets the step grow again; `initial_step="last"` forbids that. With `max_eval=2` there is no
    room to look ahead, and the steps have no momentum.

    Args:
        params: parameters or parameter groups.
        lr: the fixed step 1/L, or a factor on the search's first trial.
        schedule: the momentum: "t_sequence", "simple" for k/(k + 3), or "strongly_convex" for the
            constant (1 − √(μ·step)) / (1 + √(μ·step)).
        strong_convexity: μ, for that last schedule.
        restart: drop the momentum when it points uphill or raises the loss (O'Donoghue and Candès 2015).
        line_search_fn: "armijo" backtracks; None is a fixed step.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.Nesterov([w])
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {
        "schedule": one_of("t_sequence", "simple", "strongly_convex"),
        "strong_convexity": POSITIVE.or_none(),
        "restart": FLAG,
    }
    _penalties = ("l1", "lower", "upper")
    # With c1 = 1/2, Armijo's test is the quadratic upper bound on which acceleration rests.
    _search_defaults = LineSearchOptimizer._search_defaults | {"c1": 0.5, "initial_step": "grow"}

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        schedule: str = "t_sequence",
        strong_convexity: float | None = None,
        restart: bool = True,
        line_search_fn: str | None = "armijo",
        **options: Unpack[SearchOptions],
    ) -> None:
        own = {"schedule": schedule, "strong_convexity": strong_convexity, "restart": restart}
        super().__init__(params, {"lr": lr, "line_search_fn": line_search_fn} | own, options)

    def _check_combination(self, group: dict[str, Any]) -> None:
        super()._check_combination(group)
        if (group["schedule"] == "strongly_convex") != (group["strong_convexity"] is not None):
            raise ValueError(
                'schedule="strongly_convex" and strong_convexity go together. Give both or neither.'
            )

    def _advance(self, run: Run, point: Point) -> Step | None:
        state, restart = run.memory.curvature, run.options["restart"]
        step = None
        max_eval = run.objective.max_eval
        if state.get("momentum") and (max_eval is None or max_eval >= _CALLS_WITH_LOOK_AHEAD):
            ahead = run.objective.penalties.project(point.x + state["momentum"] * state["velocity"])
            origin = run.objective.evaluate(ahead)
            step = self._steepest_descent(run, origin) if origin.finite else None
            if step is None or (
                restart and step.point.loss > point.loss + run.objective.noise(point.loss)
            ):
                step = None
                state.update(momentum=0.0, count=0, t=1.0)
        if step is None:
            origin, step = point, self._steepest_descent(run, point)
        if step is not None:
            state["velocity"] = step.point.x - point.x
            if restart and (origin.x - step.point.x) @ state["velocity"] > 0:
                state.update(count=0, t=1.0)
            state["momentum"] = _next_momentum(run.options, state, step.length)
        return step


def _next_momentum(options: Mapping[str, Any], state: dict[str, Any], length: float) -> float:
    count, t = state.get("count", 0), state.get("t", 1.0)
    state.update(count=count + 1, t=(1 + math.sqrt(1 + 4 * t * t)) / 2)
    if options["schedule"] == "strongly_convex":
        root = math.sqrt(min(options["strong_convexity"] * length, 1))
        return (1 - root) / (1 + root)
    return count / (count + 3) if options["schedule"] == "simple" else (t - 1) / state["t"]
