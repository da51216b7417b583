"""Steepest descent, with heavy-ball momentum.

Each iteration searches along −g. With a momentum β it instead takes Polyak's (1964) fixed step,

    x₊ = x − lr·g + β·(x − x₋).

Under an l1 penalty or bounds, the search follows the proximal path of the same direction.
"""

from typing import Never

from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import MOMENTUM, Params, PerEntry
from torchsecond.objective.parameters import Group
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.step import Step


class _HeavyBall(StateView):
    """In `Memory.curvature`."""

    velocity: Tensor | None = None
    """The last move, x − x₋."""


class GradientDescent(LineSearchOptimizer):
    """Steepest descent; with `l1` or bounds, the proximal gradient method.

    Args:
        params: parameters or parameter groups.
        lr: the fixed step, or a factor on the search's first trial.
        momentum: Polyak's heavy ball, x₊ = x − lr·g + momentum·(x − x₋). It needs a fixed step.
        line_search_fn: "auto" is "armijo", or None (a fixed step) with momentum.
        initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, l1, lower, upper,
            process_group: see "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.GradientDescent([w], line_search_fn="strong_wolfe")
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {"momentum": MOMENTUM}
    _penalties = ("l1", "lower", "upper")
    _search_defaults = LineSearchOptimizer._search_defaults | {"initial_step": "interpolate"}

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        momentum: float = 0.0,
        *,
        line_search_fn: str | None = "auto",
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
        if line_search_fn == "auto":
            line_search_fn = None if momentum else "armijo"
        options = {
            "lr": lr,
            "momentum": momentum,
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
        if group["momentum"] and group["line_search_fn"] is not None:
            raise ValueError(
                "momentum needs a fixed step. Set line_search_fn=None, or use Nesterov."
            )

    def _advance(self, run: Run, point: Point) -> Step | None:
        state = _HeavyBall(run.memory.curvature)
        momentum = run.options["momentum"]
        direction = -point.gradient
        if momentum and state.velocity is not None:
            # The fixed step multiplies the whole direction by lr.
            direction += state.velocity * (momentum / run.options["lr"])
        step = self._search(run).along(point, direction, scaled=False)
        if momentum and step is not None:
            state.velocity = step.point.x - point.x
        return step
