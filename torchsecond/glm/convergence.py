"""Stopping in standard errors, which a model makes possible long before rounding ends all progress."""

import math

import torch
from torch import Tensor

from torchsecond.core.result import Status, Stop
from torchsecond.glm.model import Model
from torchsecond.glm.separation import find_separation

# In standard errors. The step is taken, so the error that remains is far smaller.
LAST_STEP = 1e-6
# Scoring converges only linearly with a link that is not canonical, so Newton's method finishes for it.
NEWTON_AFTER = 5


def judge_step(
    model: Model, decrement: float, before: Tensor, curvature: Tensor, after: Tensor, limit: float
) -> Stop | None:
    """Stop after a negligible step, provided that the curvature held along it.

    Args:
        decrement: −gᵀs, which for Newton's step is its squared length in the information's metric.
        before, after: the linear predictor at the step's ends.
        curvature: the expected one, at `before`.
        limit: the longest step that is negligible, in standard errors.
    """
    dispersion = model.rough_dispersion(before)
    rounding = (4 * torch.finfo(before.dtype).eps) ** 2 * float(curvature @ before.square())
    if not 0 <= decrement <= max(limit**2 * dispersion, rounding):
        return None
    if find_separation(model, after, penalised=model.l2 > 0):
        return Stop(Status.UNBOUNDED, "The data are separated.")
    # Far in one row's tail the decrement is tiny too, but each step loses most of the curvature.
    move = (after - before).square()
    if model.expected_curvature(after) @ move < 0.9 * (curvature @ move):
        return None
    if decrement > limit**2 * dispersion or not dispersion:
        return Stop(Status.CONVERGED, "Converged: the last step was within the rounding of the linear predictor.")
    length = math.sqrt(decrement / dispersion)
    return Stop(Status.CONVERGED, f"Converged: the last step was {length:.1e} standard errors long (limit {limit:g}).")
