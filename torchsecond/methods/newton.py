"""Newton's method on the dense Hessian H.

With a line search, the direction is −(H + 2τD)⁻¹g, where D is the magnitude of H's diagonal. The
*shift* τ is zero if H is positive definite, and is otherwise raised until H + τD has a Cholesky
factor (after Nocedal and Wright, algorithm 3.3). That matrix may be nearly singular, so τ is
doubled. D in place of the book's identity makes the direction independent of the parameters' units.

With a trust region, gᵀs + sᵀHs/2 is minimised within the radius, and H needs no shift.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Never

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import (
    DEFAULT_MEMORY_LIMIT,
    FLAG,
    NON_NEGATIVE,
    POSITIVE,
    Params,
    PerEntry,
)
from torchsecond.curvature.diagonal import positive_diagonal
from torchsecond.curvature.hessian import Hessian, hessian_recording
from torchsecond.linalg.rounding import LEAST_HESSIAN_SHIFT_ROUNDINGS
from torchsecond.linalg.symmetric import (
    DenseQuadratic,
    cholesky_solve,
    modified_cholesky,
    negative_curvature,
)
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.step import Memory, Step
from torchsecond.search.trust_region import trust_region_step

# The first shift to try is the last iteration's divided by this. That lets the shift fall quickly,
# and costs two failed factorisations if the same one is needed again: each failure quadruples it.
_SHIFT_DECAY = 16


class _LastShift(StateView):
    """In `Memory.curvature`."""

    shift: float = 0.0
    """τ at the last iteration."""


class DenseHessian(NamedTuple):
    """The Hessian at one point."""

    matrix: Tensor
    """(parameters, parameters)"""
    accuracy: float
    """A bound on the relative error of its entries."""


class Newton(LineSearchOptimizer):
    """Newton's method, with the Hessian shifted until it is positive definite.

    At a stationary point with negative curvature it moves on instead of stopping.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial. With `line_search_fn=None` it is the fixed step: 1 for pure
            Newton, less for relaxed Newton.
        trust_region: minimise the unshifted model within a radius, in place of a line search.
        damping: ε, to use H + εI in place of H.
        memory_limit: the most bytes that the n × n Hessian may take.
        line_search_fn, initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.Newton([w], trust_region=True)
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {
        "trust_region": FLAG,
        "damping": NON_NEGATIVE,
        "memory_limit": POSITIVE,
    }
    _instead_of_dense = "HessianFree"

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        trust_region: bool = False,
        damping: float = 0.0,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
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
        options = {
            "lr": lr,
            "trust_region": trust_region,
            "damping": damping,
            "memory_limit": memory_limit,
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
        super().__init__(params, options, unsupported)

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording | None:
        return hessian_recording(memory.of_optimizer)

    def _advance(self, run: Run, point: Point) -> Step | None:
        matrix = dense_hessian(run, point).matrix
        matrix.diagonal().add_(run.options["damping"])
        if run.options["trust_region"]:
            solve = DenseQuadratic(matrix, point.gradient).solve
            lr = float(run.options["lr"])
            return trust_region_step(run.objective, run.memory, point, solve, lr)

        if run.restarted:  # The search along Newton's direction has just failed.
            return self._steepest_descent(run, point)
        direction = newton_direction(matrix, point, run.memory)
        if direction is None:
            return self._steepest_descent(run, point)
        return self._search(run).along(point, direction, scaled=True)

    def _negative_curvature(self, run: Run, point: Point) -> Tensor | None:
        hessian = dense_hessian(run, point)
        return negative_curvature(hessian.matrix, hessian.accuracy)


def dense_hessian(run: Run, point: Point) -> DenseHessian:
    """The Hessian at the point. How it was obtained is noted in `run`, for `Result.curvature`."""
    hessian = Hessian(run.objective, point, run.memory.of_optimizer)
    matrix = hessian.dense()
    run.curvature = hessian.path
    return DenseHessian(matrix, hessian.accuracy)


def newton_direction(hessian: Tensor, point: Point, memory: Memory) -> Tensor | None:
    """−(H + 2τD)⁻¹g, or None if no shift works. This overwrites the diagonal of `hessian`."""
    scale = positive_diagonal(hessian.diagonal(), point)
    # A parameter that is unused, or that enters linearly, has a row of zeros. It gets a diagonal
    # entry of its own, so that it does not force a shift on all the others.
    is_zero_row = ~hessian.any(1)
    hessian.diagonal().add_(scale * is_zero_row)

    state = _LastShift(memory.curvature)
    least_shift = LEAST_HESSIAN_SHIFT_ROUNDINGS * torch.finfo(hessian.dtype).eps
    factored = modified_cholesky(hessian, scale, max(state.shift / _SHIFT_DECAY, least_shift))
    if factored is None:
        return None
    factor, state.shift = factored
    return -cholesky_solve(factor, point.gradient)
