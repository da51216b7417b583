"""Steepest descent, scaled by the Hessian's diagonal.

Each iteration searches along d, with dᵢ = −gᵢ/|Hᵢᵢ|. The diagonal is exact, or a running estimate
from random probes, or the user's own. `curvature/diagonal.py` makes the estimate, and raises any
entry that is too near zero to divide by.
"""

from collections.abc import Callable, Mapping
from typing import Any, Never

from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import Params, PerEntry, one_of
from torchsecond.curvature.diagonal import DiagonalEstimate, estimate_diagonal, positive_diagonal
from torchsecond.curvature.hessian import Hessian, hessian_recording
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.records import kept_in
from torchsecond.search.step import Memory, Step

# The exact diagonal takes one Hessian-vector product per parameter, and the estimate four in all.
# diagonal="auto" takes the exact one if it needs at most this many products,
_MAX_PRODUCTS_OF_EXACT_DIAGONAL = 16
# or if all of them together write at most this many numbers, as they do on a small graph.
_MAX_ENTRIES_OF_EXACT_DIAGONAL = 2**16


class DiagonalNewton(LineSearchOptimizer):
    """Steepest descent with each coordinate divided by the magnitude of its curvature.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        diagonal: "exact" (one Hessian-vector product per parameter), "estimate" (four in all),
            "auto" (exact where that is cheap), a flat tensor, or a function of no arguments that
            returns one for the current parameters. A supplied diagonal is that of the closure's
            loss alone: `weight_decay` is added to it.
        line_search_fn, initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.DiagonalNewton([w])
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {"diagonal": one_of("auto", "exact", "estimate", "supplied")}
    _function_option = "diagonal"

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        diagonal: str | Tensor | Callable[[], Tensor] = "auto",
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
        # A checkpoint cannot hold a function, so the groups only note that there is one.
        supplied = None
        if isinstance(diagonal, Tensor) or callable(diagonal):
            supplied = diagonal
            diagonal = "supplied"
        options = {
            "lr": lr,
            "diagonal": diagonal,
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
        super().__init__(params, options, unsupported, function=supplied)

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording | None:
        if options["diagonal"] == "supplied":
            return None
        return hessian_recording(memory.of_optimizer)

    def _advance(self, run: Run, point: Point) -> Step | None:
        if run.restarted:  # The search along the scaled direction has just failed.
            return self._steepest_descent(run, point)
        if run.options["diagonal"] == "supplied":
            diagonal = self._supplied_diagonal(run, point)
        else:
            diagonal = _hessian_diagonal(run, point)
        direction = point.gradient / -positive_diagonal(diagonal, point)
        return self._search(run).along(point, direction, scaled=True)

    def _supplied_diagonal(self, run: Run, point: Point) -> Tensor:
        """The user's diagonal at the point plus the weight decay, (parameters,)."""
        run.objective.move_to(point)
        diagonal = self._function() if callable(self._function) else self._function
        if not isinstance(diagonal, Tensor) or diagonal.numel() != len(point.x):
            raise ValueError(
                f"diagonal must give a tensor of {len(point.x)} entries, one per parameter."
            )
        run.curvature = "supplied"
        decay = run.objective.penalties.decay
        return diagonal.detach().reshape(-1).to(point.x) + (0 if decay is None else decay)


def _hessian_diagonal(run: Run, point: Point) -> Tensor:
    """The exact diagonal or its estimate, as the `diagonal` option asks, (parameters,)."""
    hessian = Hessian(run.objective, point, run.memory.of_optimizer)
    kind = run.options["diagonal"]
    if kind == "exact" or (kind == "auto" and _is_exact_diagonal_cheap(hessian, len(point.x))):
        diagonal = hessian.diagonal()
    else:
        with kept_in(run.memory.curvature, DiagonalEstimate) as estimate:
            diagonal = estimate_diagonal(hessian.product, point.x, estimate)
    run.curvature = hessian.path
    return diagonal


def _is_exact_diagonal_cheap(hessian: Hessian, size: int) -> bool:
    if size <= _MAX_PRODUCTS_OF_EXACT_DIAGONAL:
        return True
    if hessian.path != "autograd":  # Each product then costs two closure calls.
        return False
    entries_per_product = size + hessian.entries
    return size * entries_per_product <= _MAX_ENTRIES_OF_EXACT_DIAGONAL
