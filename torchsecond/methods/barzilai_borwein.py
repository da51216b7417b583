"""Gradient descent with the two-point step of Barzilai and Borwein (1988).

The last move s and change in gradient y give two estimates of the inverse curvature, called
*spectral* steps: the long one, sᵀs/sᵀy, and the short one, sᵀy/yᵀy. Each iteration tries
x − lr·spectral·g first. The method is fast only if the loss may rise now and then, so by default
the line search is the nonmonotone one (Raydan 1997).
"""

from typing import Never

from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import Params, PerEntry, one_of
from torchsecond.linalg.vectors import binary_scale, norm, read
from torchsecond.objective.parameters import Group
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.step import Step, first_length

# Without positive curvature along a step, there is no spectral step, and a longer one would have
# gained more. The next is then this multiple of it.
_GROWTH_WITHOUT_CURVATURE = 2


class _SpectralStep(StateView):
    """In `Memory.curvature`."""

    spectral: float = 0.0
    """The next step along −g, before `lr`. Zero until one has been measured."""
    long: bool = False
    """Whether the last iteration chose the long step."""


class BarzilaiBorwein(LineSearchOptimizer):
    """Spectral gradient descent (Barzilai and Borwein 1988). The loss may rise on the way.

    Args:
        params: parameters or parameter groups.
        lr: a factor on the spectral step.
        variant: "long" for sᵀs/sᵀy, "short" for sᵀy/yᵀy, or "alternating". Here s is the last move,
            and y the change in the gradient along it.
        line_search_fn: None takes each spectral step as it comes.
        c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, l1, lower, upper,
            process_group: see "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.BarzilaiBorwein([w])
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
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
            "variant": variant,
            "line_search_fn": line_search_fn,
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
        if group["initial_step"] is not None:
            raise ValueError("BarzilaiBorwein makes its own first trial step. Remove initial_step.")

    def _advance(self, run: Run, point: Point) -> Step | None:
        state = _SpectralStep(run.memory.curvature)
        lr = run.options["lr"]
        spectral = state.spectral
        if spectral == 0:
            spectral = first_length(run.objective, point) / norm(point.subgradient)
        step = self._search(run).along(point, -point.gradient, scaled=False, first=lr * spectral)
        if step is None:
            return None

        variant = run.options["variant"]
        if variant == "alternating":
            state.long = not state.long
        else:
            state.long = variant == "long"
        measured = _spectral_step(point, step.point, state.long)
        if measured is None:
            state.spectral = _GROWTH_WITHOUT_CURVATURE * step.length / lr
        else:
            state.spectral = measured
        return step


def _spectral_step(start: Point, end: Point, is_long: bool) -> float | None:
    """sᵀs/sᵀy or sᵀy/yᵀy. None if the curvature between the two points is not positive."""
    move = end.x - start.x
    # y is divided by a power of two near its size, so that yᵀy cannot overflow.
    unit = binary_scale(max(start.grad_norm, end.grad_norm))
    # A coordinate that is held at a bound or at zero says nothing of the free ones' curvature.
    has_moved = move != 0
    change = (end.gradient - start.gradient) * has_moved / unit
    move_square, curvature, change_square = read(move @ move, move @ change, change @ change)
    if not (curvature > 0 and change_square > 0):
        return None
    if is_long:
        return move_square / curvature / unit
    return curvature / change_square / unit
