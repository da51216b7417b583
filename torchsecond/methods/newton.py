"""Newton's method on the dense Hessian."""

from collections.abc import Mapping
from typing import Any, Unpack

import torch
from torch import Tensor

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import (
    DEFAULT_MEMORY_LIMIT,
    FLAG,
    NON_NEGATIVE,
    POSITIVE,
    Params,
    SearchOptions,
)
from torchsecond.curvature.diagonal import safe_diagonal
from torchsecond.curvature.hessian import Hessian, hessian_recording
from torchsecond.linalg.symmetric import (
    DenseQuadratic,
    cholesky_solve,
    modified_cholesky,
    negative_curvature,
)
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.search.step import Memory, Step
from torchsecond.search.trust_region import trust_region_step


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

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.Newton([w], trust_region=True)
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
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
        **options: Unpack[SearchOptions],
    ) -> None:
        own = {"trust_region": trust_region, "damping": damping, "memory_limit": memory_limit}
        super().__init__(params, {"lr": lr, "line_search_fn": line_search_fn} | own, options)

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording | None:
        return hessian_recording(memory.of_optimizer)

    def _advance(self, run: Run, point: Point) -> Step | None:
        matrix, _ = dense_hessian(run, point)
        matrix.diagonal().add_(run.options["damping"])
        if run.options["trust_region"]:
            solve = DenseQuadratic(matrix, point.gradient).solve
            return trust_region_step(
                run.objective, run.memory, point, solve, float(run.options["lr"])
            )
        direction = None if run.restarted else newton_direction(matrix, point, run.memory.curvature)
        if direction is None:
            return self._steepest_descent(run, point)
        return self._search(run).along(point, direction, scaled=True)

    def _negative_curvature(self, run: Run, point: Point) -> Tensor | None:
        return negative_curvature(*dense_hessian(run, point))


def dense_hessian(run: Run, point: Point) -> tuple[Tensor, float]:
    """The Hessian and its relative accuracy."""
    hessian = Hessian(run.objective, point, run.memory.of_optimizer)
    matrix, run.curvature = hessian.dense(), hessian.path
    return matrix, hessian.accuracy


def newton_direction(matrix: Tensor, point: Point, state: dict[str, Any]) -> Tensor | None:
    """−(H + τD)⁻¹g for the least τ that serves, or None if H is not finite. Changes `matrix`."""
    weights = safe_diagonal(matrix.diagonal(), point)
    # Rows of zeros, from parameters that are unused or enter linearly, need not shift the others.
    matrix.diagonal().add_(weights * ~matrix.any(1))
    least = 100 * torch.finfo(matrix.dtype).eps
    factored = modified_cholesky(matrix, weights, max(state.get("shift", 0.0) / 16, least))
    if factored is None:
        return None
    factor, state["shift"] = factored
    return -cholesky_solve(factor, point.gradient)
