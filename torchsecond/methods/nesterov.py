"""Nesterov's accelerated gradient method, and its proximal form FISTA (Beck and Teboulle 2009).

With the last move v and a momentum β, an iteration:

1. looks ahead to z = x + β·v, projected onto the bounds;
2. takes a gradient step, or a proximal one, from z to x₊;
3. sets v = x₊ − x, and takes the next β from the schedule.

A *restart* (O'Donoghue and Candès 2015) begins the schedule again. One follows if v points uphill
at z. If x₊ is higher than x, the step is also thrown away and taken from x instead.
"""

import math
from typing import Never

from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import FLAG, POSITIVE, Params, PerEntry, one_of
from torchsecond.objective.parameters import Group
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.step import Step

# The closure calls that a step with momentum needs: at x, at z and at one trial.
_CALLS_WITH_LOOK_AHEAD = 3


class _Momentum(StateView):
    """In `Memory.curvature`."""

    velocity: Tensor | None = None
    """v, the last move."""
    momentum: float = 0.0
    """β for the next iteration."""
    count: int = 0
    """k, the iterations since the last restart."""
    t: float = 1.0
    """The present term of Nesterov's sequence t₊ = (1 + √(1 + 4t²))/2."""

    def restart_schedule(self) -> None:
        self.count = 0
        self.t = 1.0


class Nesterov(LineSearchOptimizer):
    """Accelerated gradient descent; with `l1` or bounds, FISTA (Beck and Teboulle 2009).

    An iteration evaluates the closure twice: at the look-ahead point and at the new iterate. Unlike
    in FISTA, backtracking lets the step grow again; `initial_step="last"` forbids that. With
    `max_eval=2` there is no room to look ahead, and the steps have no momentum.

    Args:
        params: parameters or parameter groups.
        lr: the fixed step 1/L, or a factor on the search's first trial.
        schedule: the momentum: "t_sequence" for Nesterov's (t − 1)/t₊, "simple" for k/(k + 3), or
            "strongly_convex" for the constant (1 − √(μ·step)) / (1 + √(μ·step)).
        strong_convexity: μ, for that last schedule.
        restart: drop the momentum when it points uphill or raises the loss (O'Donoghue and Candès
            2015).
        line_search_fn: "armijo" backtracks; None is a fixed step.
        initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, l1, lower, upper,
            process_group: see "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.Nesterov([w])
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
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
        initial_step: str | None = None,
        c1: float | None = None,
        c2: float | None = None,
        shrink: float | None = None,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        weight_decay: PerEntry = 0.0,
        l1: PerEntry = 0.0,
        lower: PerEntry = None,
        upper: PerEntry = None,
        process_group: ProcessGroup | None = None,
        **unsupported: Never,
    ) -> None:
        options = {
            "lr": lr,
            "schedule": schedule,
            "strong_convexity": strong_convexity,
            "restart": restart,
            "line_search_fn": line_search_fn,
            "initial_step": initial_step,
            "c1": c1,
            "c2": c2,
            "shrink": shrink,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "weight_decay": weight_decay,
            "l1": l1,
            "lower": lower,
            "upper": upper,
            "process_group": process_group,
        }
        super().__init__(params, options, unsupported)

    def _check_combination(self, group: Group) -> None:
        super()._check_combination(group)
        needs_convexity = group["schedule"] == "strongly_convex"
        has_convexity = group["strong_convexity"] is not None
        if needs_convexity != has_convexity:
            raise ValueError(
                'schedule="strongly_convex" and strong_convexity go together. Give both or neither.'
            )

    def _advance(self, run: Run, point: Point) -> Step | None:
        state = _Momentum(run.memory.curvature)
        objective = run.objective
        can_look_ahead = objective.max_eval is None or objective.max_eval >= _CALLS_WITH_LOOK_AHEAD

        origin = point  # Where the gradient step starts.
        step = None
        if state.momentum and state.velocity is not None and can_look_ahead:
            ahead = objective.penalties.project(point.x + state.momentum * state.velocity)
            origin = objective.evaluate(ahead)
            step = self._step_from_look_ahead(run, origin, point.loss)
            if step is None:
                state.momentum = 0.0
                state.restart_schedule()
        if step is None:
            origin = point
            step = self._steepest_descent(run, point)
        if step is None:
            return None

        state.velocity = step.point.x - point.x
        # origin − x₊ is a positive multiple of the gradient there, or of its proximal counterpart.
        if run.options["restart"] and (origin.x - step.point.x) @ state.velocity > 0:
            state.restart_schedule()
        _advance_schedule(run, state, step.length)
        return step

    def _step_from_look_ahead(self, run: Run, ahead: Point, present_loss: float) -> Step | None:
        """The gradient step from z. None if there is none, or if it calls for a restart."""
        if not ahead.finite:
            return None
        step = self._steepest_descent(run, ahead)
        if step is None or not run.options["restart"]:
            return step
        has_risen = step.point.loss > present_loss + run.objective.noise(present_loss)
        return None if has_risen else step


def _advance_schedule(run: Run, state: _Momentum, step_length: float) -> None:
    """Set β for the next iteration. `step_length` is the accepted factor on the gradient."""
    next_t = (1 + math.sqrt(1 + 4 * state.t * state.t)) / 2
    match run.options["schedule"]:
        case "strongly_convex":
            # The step stands for 1/L, so this is √(μ/L), which cannot exceed 1.
            root = math.sqrt(min(run.options["strong_convexity"] * step_length, 1))
            state.momentum = (1 - root) / (1 + root)
        case "simple":
            state.momentum = state.count / (state.count + 3)
        case _:
            state.momentum = (state.t - 1) / next_t
    state.count += 1
    state.t = next_t
