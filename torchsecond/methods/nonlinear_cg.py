"""Nonlinear conjugate gradients."""

from typing import Unpack

from torch import Tensor

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import Params, Rule, SearchOptions, checked_operator, one_of
from torchsecond.linalg.conjugate_gradient import Operator
from torchsecond.linalg.vectors import binary_scale, read
from torchsecond.objective.point import Point
from torchsecond.search.step import Step

_VARIANTS = ("fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan", "hager_zhang")
# A direction that keeps less than this share of the steepest slope is restarted.
_LEAST_DESCENT = 1e-3


class NonlinearCG(LineSearchOptimizer):
    """Conjugate gradients, restarted whenever the direction is not clearly downhill.

    Args:
        params: parameters or parameter groups.
        lr: a factor on the search's first trial, or the fixed step.
        variant: "fletcher_reeves", "polak_ribiere" (clipped at zero), "hestenes_stiefel", "dai_yuan" or
            "hager_zhang".
        preconditioner: maps a flat vector v to M⁻¹v, for a positive definite M that resembles the Hessian.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.NonlinearCG([w], variant="hager_zhang")
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {"variant": one_of(*_VARIANTS)}
    _search_defaults = LineSearchOptimizer._search_defaults | {
        "c2": 0.4,
        "initial_step": "interpolate",
    }

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        variant: str = "polak_ribiere",
        preconditioner: Operator | None = None,
        line_search_fn: str | None = "strong_wolfe",
        **options: Unpack[SearchOptions],
    ) -> None:
        Rule(callable, "a function").or_none().check("preconditioner", preconditioner)
        own = {"lr": lr, "variant": variant, "line_search_fn": line_search_fn}
        super().__init__(params, own, options, preconditioner)

    def _precondition(self, gradient: Tensor) -> Tensor:
        return gradient if self._function is None else checked_operator(self._function)(gradient)

    def _advance(self, run: Run, point: Point) -> Step | None:
        state = run.memory.of_objective
        if "direction" in state:
            smoothed, direction = state["smoothed"], state["direction"]
        else:
            smoothed = self._precondition(point.gradient)
            direction = -smoothed
        step = self._search(run).along(point, direction, scaled=False)
        if step is not None:
            next_smoothed = self._precondition(step.point.gradient)
            beta = _beta(
                run.options["variant"], point, step.point, smoothed, next_smoothed, direction
            )
            state.update(smoothed=next_smoothed, direction=beta * direction - next_smoothed)
        return step


def _beta(
    variant: str, old: Point, new: Point, old_smoothed: Tensor, smoothed: Tensor, direction: Tensor
) -> float:
    """The weight of the last direction in the next; zero for a restart."""
    unit = binary_scale(max(old.grad_norm, new.grad_norm))
    before, after = old.gradient / unit, new.gradient / unit
    change = after - before
    old_square, square, overlap, curvature, slope, change_square = read(
        before @ old_smoothed,
        after @ smoothed,
        change @ smoothed,
        change @ direction,
        after @ direction,
        change @ (smoothed - old_smoothed),
    )
    if not (old_square > 0 and curvature > 0):
        return 0.0
    beta = {
        "fletcher_reeves": square / old_square,
        "polak_ribiere": max(overlap / old_square, 0.0),
        "hestenes_stiefel": overlap / curvature,
        "dai_yuan": square / curvature,
        # Clipped at zero, as the limit in their paper of 2005 has units.
        "hager_zhang": max((overlap - 2 * change_square * (slope / curvature)) / curvature, 0.0),
    }[variant]
    return beta if beta * slope - square < -_LEAST_DESCENT * square else 0.0
