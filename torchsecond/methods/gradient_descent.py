"""Steepest descent, with heavy-ball momentum."""

from typing import Any, Unpack

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import MOMENTUM, Params, SearchOptions
from torchsecond.objective.point import Point
from torchsecond.search.step import Step


class GradientDescent(LineSearchOptimizer):
    """Steepest descent; with `l1` or bounds, the proximal gradient method.

    Args:
        params: parameters or parameter groups.
        lr: the fixed step, or a factor on the search's first trial.
        momentum: Polyak's heavy ball, x₊ = x − lr·g + momentum·(x − x₋). It needs a fixed step.
        line_search_fn: "auto" is "armijo", or None (a fixed step) with momentum.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.GradientDescent([w], line_search_fn="strong_wolfe")
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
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
        **options: Unpack[SearchOptions],
    ) -> None:
        if line_search_fn == "auto":
            line_search_fn = None if momentum else "armijo"
        super().__init__(
            params, {"lr": lr, "momentum": momentum, "line_search_fn": line_search_fn}, options
        )

    def _check_combination(self, group: dict[str, Any]) -> None:
        super()._check_combination(group)
        if group["momentum"] and group["line_search_fn"] is not None:
            raise ValueError(
                "momentum needs a fixed step. Set line_search_fn=None, or use Nesterov."
            )

    def _advance(self, run: Run, point: Point) -> Step | None:
        state, momentum = run.memory.curvature, run.options["momentum"]
        direction = -point.gradient
        if momentum and "velocity" in state:
            direction += state["velocity"] * (momentum / run.options["lr"])
        step = self._search(run).along(point, direction, scaled=False)
        if momentum and step is not None:
            state["velocity"] = step.point.x - point.x
        return step
