"""Steps by L-BFGS, for a design too wide for its Gram matrix.

Such a fit spends its time in the products Zs and Zᵀr, which float32 makes twice as fast. Their
error is relative to the vector multiplied. So on a dense design they are applied only to the
changes since an *anchor*, a point that was evaluated exactly. With r the rows' slopes, and r₀ those
at the anchor, the gradient is Zᵀr₀ in float64 plus Zᵀ(r − r₀) in float32. Once the gradient has
fallen far below the anchor's, the current point is evaluated exactly and becomes the anchor.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.curvature.limited_memory import LimitedMemory
from torchsecond.glm.design import Design
from torchsecond.glm.model import Model
from torchsecond.glm.solvers.objective import Evaluation, Objective, Point
from torchsecond.glm.solvers.protocol import Step
from torchsecond.linalg.vectors import binary_scale, largest

# As in `LBFGS`.
_HISTORY_SIZE = 100
# In standard errors. A quasi-Newton step may be far shorter than the way that is left.
_NEGLIGIBLE_STEP = 1e-7
# The error is about 1e-7 of the gradient at the anchor, so at this share four digits are left.
_GRADIENT_SHARE_FOR_NEW_ANCHOR = 1e-3


class WideSolver:
    """Learns the curvature from the gradients at successive points."""

    uses_curvature = False
    # A trial needs no product with the design, so a close search is worth the iterations it saves.
    slope_ratio = 0.1

    def __init__(self) -> None:
        self._pairs = LimitedMemory({}, _HISTORY_SIZE)
        self._last_point: Point | None = None

    def solve(
        self,
        objective: Objective,
        point: Point,
        curvature: Tensor,
        is_observed: bool,
    ) -> Step | None:
        last = self._last_point
        self._last_point = point
        if last is not None:
            self._pairs.update(
                point.parameters - last.parameters,
                point.gradient - last.gradient,
                max(point.grad_norm, last.grad_norm),
            )
        if len(self._pairs):
            return Step(self._pairs.solve(point.gradient, sign=-1), _NEGLIGIBLE_STEP)
        # The columns have unit norm, so the mean curvature is about the matrix's diagonal.
        return Step(-point.gradient / curvature.mean(), _NEGLIGIBLE_STEP)

    def reset(self) -> None:
        self._pairs = LimitedMemory({}, _HISTORY_SIZE)
        self._last_point = None


class _Anchor(NamedTuple):
    point: Point
    loss_gradient: Tensor
    """Zᵀ·slopes: the gradient without the ridge's part."""


class AnchoredObjective(Objective):
    """Multiplies by a float32 copy of Z, in a way that is exact at the anchor."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, l1=0.0)
        self._matrix = _float32_copy(model.design)
        self._anchor: _Anchor | None = None

    def point_at(self, parameters: Tensor, eta: Tensor) -> Point:
        self._anchor = None  # So that `evaluate` makes no correction.
        point = super().point_at(parameters, eta)
        self._anchor = _Anchor(point, point.gradient - self.model.ridge * parameters)
        return point

    def evaluate(self, parameters: Tensor, eta: Tensor) -> Evaluation:
        evaluation = super().evaluate(parameters, eta)
        if self._anchor is None:
            return evaluation
        # The loss's first-order change since the anchor is r₀ᵀ(η − η₀), where η has float32's
        # error. It is replaced by (Zᵀr₀)ᵀ(b − b₀), so that error enters only at second order.
        anchor = self._anchor.point
        exact_term = self._anchor.loss_gradient @ (parameters - anchor.parameters)
        rounded_term = anchor.slopes @ (eta - anchor.eta)
        return evaluation._replace(loss=evaluation.loss + float(exact_term - rounded_term))

    def predictor_change(self, direction: Tensor) -> Tensor:
        return _float32_product(self._matrix, direction)

    def accept(self, evaluation: Evaluation) -> Point:
        assert self._anchor is not None
        anchor = self._anchor.point
        change = _float32_product(self._matrix.mT, evaluation.slopes - anchor.slopes)
        point = self._with_gradient(evaluation, self._anchor.loss_gradient + change)
        if point.grad_norm < _GRADIENT_SHARE_FOR_NEW_ANCHOR * anchor.grad_norm:
            return self.recomputed(point)
        return point

    def exact_predictor(self, point: Point) -> Tensor:
        return self.model.predictor(point.parameters)


def _float32_product(matrix: Tensor, vector: Tensor) -> Tensor:
    """In float64. The vector is scaled to fit float32's range."""
    scale = binary_scale(largest(vector))
    return (matrix @ (vector / scale).float()).double() * scale


def _float32_copy(design: Design) -> Tensor:
    """Z, (rows, parameters)."""
    shape = (design.rows, design.size)
    if design.device.type == "cpu":
        # NumPy asks the system for huge pages, which are several times faster to touch at first.
        matrix = torch.from_numpy(np.empty(shape, np.float32))
    else:
        matrix = torch.empty(shape, dtype=torch.float32, device=design.device)
    for rows, block in zip(matrix.split(design.block_height), design.blocks()):
        rows.copy_(block)
    return matrix
