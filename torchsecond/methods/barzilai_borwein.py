"""Gradient descent with Barzilai and Borwein's two-point step."""

from typing import Any, Unpack

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import Params, SearchOptions, one_of
from torchsecond.linalg.vectors import binary_scale, norm, read
from torchsecond.objective.point import Point
from torchsecond.search.step import Step, first_length


class BarzilaiBorwein(LineSearchOptimizer):
    """Spectral gradient descent (Barzilai and Borwein 1988; Raydan 1997). The loss may rise on the way.

    Args:
        params: parameters or parameter groups.
        lr: a factor on the spectral step.
        variant: "long" for sᵀs/sᵀy, "short" for sᵀy/yᵀy, or "alternating".
        line_search_fn: None takes each spectral step as it comes.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.BarzilaiBorwein([w])
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {"variant": one_of("long", "short", "alternating")}
    _penalties = ("l1", "lower", "upper")

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        variant: str = "alternating",
        line_search_fn: str | None = "nonmonotone",
        **options: Unpack[SearchOptions],
    ) -> None:
        super().__init__(
            params, {"lr": lr, "variant": variant, "line_search_fn": line_search_fn}, options
        )

    def _check_combination(self, group: dict[str, Any]) -> None:
        super()._check_combination(group)
        if group["initial_step"] is not None:
            raise ValueError("BarzilaiBorwein makes its own first trial step. Remove initial_step.")

    def _advance(self, run: Run, point: Point) -> Step | None:
        state, variant = run.memory.curvature, run.options["variant"]
        spectral = state.get("spectral") or first_length(run.objective, point) / norm(
            point.subgradient
        )
        step = self._search(run).along(
            point, -point.gradient, scaled=False, first=run.options["lr"] * spectral
        )
        if step is None:
            return None
        move = step.point.x - point.x
        unit = binary_scale(max(point.grad_norm, step.point.grad_norm))
        # A coordinate held at a bound or at zero says nothing of the curvature among the free ones.
        change = (step.point.gradient - point.gradient) * (move != 0) / unit
        move_square, curvature, change_square = read(move @ move, move @ change, change @ change)
        state["long"] = not state.get("long") if variant == "alternating" else variant == "long"
        if curvature > 0 and change_square > 0:
            state["spectral"] = (
                move_square / curvature if state["long"] else curvature / change_square
            ) / unit
        else:
            state["spectral"] = 2 * step.length / run.options["lr"]
        return step
