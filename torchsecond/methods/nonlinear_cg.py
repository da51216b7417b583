"""Nonlinear conjugate gradients (Nocedal and Wright, section 5.2).

With a preconditioner M, let z = M⁻¹g; without one, z = g. The first direction is d = −z. After a
line search along d, the next is d₊ = −z₊ + β·d. With y = g₊ − g, the variants take β as

    fletcher_reeves    g₊ᵀz₊ / gᵀz
    polak_ribiere      max(0, yᵀz₊ / gᵀz)
    hestenes_stiefel   yᵀz₊ / yᵀd
    dai_yuan           g₊ᵀz₊ / yᵀd
    hager_zhang        max(0, (yᵀz₊ − 2·yᵀM⁻¹y·g₊ᵀd / yᵀd) / yᵀd)

The method restarts, with β = 0, if yᵀd is not positive or d₊ would not be clearly downhill.
"""

from typing import Never

from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import Params, PerEntry, Rule, checked_operator, one_of
from torchsecond.linalg.conjugate_gradient import Operator
from torchsecond.linalg.vectors import binary_scale, read
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.step import Step

_VARIANTS = ("fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan", "hager_zhang")
# The slope along d₊ must be at least this share of the slope along −z₊. A search along a direction
# that is nearly level gains nothing, but each restart loses the conjugacy built up so far.
_LEAST_SHARE_OF_STEEPEST_SLOPE = 1e-3


class _NextDirection(StateView):
    """In `Memory.of_objective`. Both belong to the point at which the last step ended."""

    direction: Tensor | None = None
    """d."""
    smoothed: Tensor | None = None
    """z, the preconditioned gradient."""


class NonlinearCG(LineSearchOptimizer):
    """Conjugate gradients, restarted whenever the direction is not clearly downhill.

    Args:
        params: parameters or parameter groups.
        lr: a factor on the search's first trial, or the fixed step.
        variant: "fletcher_reeves", "polak_ribiere" (clipped at zero), "hestenes_stiefel",
            "dai_yuan" or "hager_zhang".
        preconditioner: maps a flat vector v to M⁻¹v, for a positive definite M that resembles the
            Hessian.
        line_search_fn, initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.NonlinearCG([w], variant="hager_zhang")
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {"variant": one_of(*_VARIANTS)}
    # The directions stay conjugate only if the searches are fairly exact, and below c2 = 1/2 those
    # of Fletcher and Reeves are sure to be downhill.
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
        initial_step: str | None = None,
        c1: float | None = None,
        c2: float | None = None,
        shrink: float | None = None,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        weight_decay: PerEntry = 0.0,
        process_group: ProcessGroup | None = None,
        **unsupported: Never,
    ) -> None:
        Rule(callable, "a function").or_none().check("preconditioner", preconditioner)
        options = {
            "lr": lr,
            "variant": variant,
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
            "process_group": process_group,
        }
        super().__init__(params, options, unsupported, function=preconditioner)

    def _precondition(self, gradient: Tensor) -> Tensor:
        """z = M⁻¹g."""
        if self._function is None:
            return gradient
        return checked_operator(self._function)(gradient)

    def _advance(self, run: Run, point: Point) -> Step | None:
        state = _NextDirection(run.memory.of_objective)
        z = state.smoothed
        direction = state.direction
        if z is None or direction is None:
            z = self._precondition(point.gradient)
            direction = -z
        step = self._search(run).along(point, direction, scaled=False)
        if step is None:
            return None

        next_z = self._precondition(step.point.gradient)
        beta = _beta(run.options["variant"], point, step.point, z, next_z, direction)
        state.direction = beta * direction - next_z
        state.smoothed = next_z
        return step


def _beta(
    variant: str, start: Point, end: Point, z: Tensor, next_z: Tensor, direction: Tensor
) -> float:
    """β, the weight of the last direction in the next. It is zero for a restart.

    Args:
        start, end: those of the step along `direction`.
        z, next_z: the preconditioned gradients there.
    """
    # The gradients are divided by a power of two near their size, so that no product overflows.
    # That factor cancels in every β.
    unit = binary_scale(max(start.grad_norm, end.grad_norm))
    g = start.gradient / unit
    next_g = end.gradient / unit
    y = next_g - g
    g_dot_z, next_g_dot_next_z, y_dot_next_z, curvature, end_slope, y_dot_z_change = read(
        g @ z,
        next_g @ next_z,
        y @ next_z,
        y @ direction,
        next_g @ direction,
        y @ (next_z - z),  # yᵀM⁻¹y.
    )
    if not (g_dot_z > 0 and curvature > 0):
        return 0.0

    match variant:
        case "fletcher_reeves":
            beta = next_g_dot_next_z / g_dot_z
        case "polak_ribiere":
            beta = max(y_dot_next_z / g_dot_z, 0.0)
        case "hestenes_stiefel":
            beta = y_dot_next_z / curvature
        case "dai_yuan":
            beta = next_g_dot_next_z / curvature
        case _:
            # Hager and Zhang (2005) clip β at a negative limit. That has units, so zero is used.
            correction = 2 * y_dot_z_change * (end_slope / curvature)
            beta = max((y_dot_next_z - correction) / curvature, 0.0)

    next_slope = beta * end_slope - next_g_dot_next_z
    if next_slope < -_LEAST_SHARE_OF_STEEPEST_SLOPE * next_g_dot_next_z:
        return beta
    return 0.0
