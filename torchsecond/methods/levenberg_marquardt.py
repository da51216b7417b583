"""The Levenberg-Marquardt method."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import torch
from torch import Tensor

from torchsecond.core.loop import Run
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import (
    COMMON_RULES,
    DEFAULT_MEMORY_LIMIT,
    FLAG,
    NON_NEGATIVE,
    CommonOptions,
    Params,
    one_of,
)
from torchsecond.curvature.covariance import covariance
from torchsecond.curvature.gauss_newton import GAUSS_NEWTON_RECORDING, GaussNewtonMatrix
from torchsecond.objective.closure import Closure, Recording
from torchsecond.objective.objective import Point
from torchsecond.search.damping import DampedSearch
from torchsecond.search.step import Memory, Step

# Relative to the curvature. With less, a net's first steps are rejected; with more, small fits take longer.
_FIRST_DAMPING = 1e-2


class LevenbergMarquardt(Optimizer):
    """Gauss-Newton steps, damped as much as the loss's agreement with the model asks.

    No step that raises the loss is ever kept.

    Args:
        params: parameters or parameter groups.
        lr: the share of the damped step to take.
        damping: "identity" for λI, or "diagonal" for λ times the largest diag(JᵀJ) seen (Moré 1978).
        geodesic: the acceleration (Transtrum and Sethna 2012) that bends steps along curved valleys. By
            default it is measured from a poor trial's residuals, at one more closure call, once a sum
            of squares has shown such a valley. True takes it from autograd in every trial; False omits it.
        memory_limit: the most bytes for the Jacobian's factors, and for JᵀJ or JJᵀ. Past it, the
            system is solved by conjugate gradients on autograd products.
    """

    _rules = COMMON_RULES | {
        "damping": one_of("identity", "diagonal"),
        "geodesic": FLAG.or_none(),
        "memory_limit": NON_NEGATIVE,
    }
    _penalties = ("lower", "upper")

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        damping: str = "identity",
        geodesic: bool | None = None,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        **options: Unpack[CommonOptions],
    ) -> None:
        own = {"lr": lr, "damping": damping, "geodesic": geodesic, "memory_limit": memory_limit}
        super().__init__(params, own, options)

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording:
        return GAUSS_NEWTON_RECORDING

    def _advance(self, run: Run, point: Point) -> Step | None:
        state = run.memory.curvature
        matrix = GaussNewtonMatrix(run.objective, point, run.options["memory_limit"])
        run.curvature = matrix.path
        if run.options["damping"] == "identity":
            scale = torch.ones_like(point.x)
            state["damping"] = state.get("damping") or _FIRST_DAMPING * matrix.typical_curvature
        else:
            state["largest"] = torch.maximum(matrix.diagonal(state), state.get("largest", matrix.ridge))
            scale = torch.where(state["largest"] > 0, state["largest"], matrix.typical_curvature)
            state.setdefault("damping", _FIRST_DAMPING)
        search = DampedSearch(run.objective, matrix, scale, state, run.options)
        if not run.memory.transient.get("reviewed"):
            search.review_on_new_objective()
            run.memory.transient["reviewed"] = True
        return search.step(keep_graph=not run.last_iteration)

    def covariance(self, closure: Closure, *, absolute_sigma: bool = False) -> Tensor:
        """The covariance of the flattened parameters at their present values, as `curve_fit` gives it.

        Args:
            closure: returns a sum of squares.
            absolute_sigma: take the loss to be χ² = Σ(r/σ)² with known σ. Otherwise the noise is
                estimated from the residuals, and the loss's scale does not matter.
        """
        result = self.result
        with self._running(closure, None) as loop:
            self.result = result
            point = loop.objective.start()
            return covariance(GaussNewtonMatrix(loop.objective, point, math.inf), absolute_sigma)
