"""The symmetric rank-one method in a trust region (Nocedal and Wright, algorithm 6.2).

B approximates the Hessian, and may be indefinite. Each trial minimises gᵀs + sᵀBs/2 within the
trust radius. Whether or not it is accepted, its move s and change in gradient y then update B:

    B₊ = B + (y − Bs)(y − Bs)ᵀ / (y − Bs)ᵀs.

The first trial goes along −g, and B starts as the identity times the curvature along it.
"""

from functools import partial
from typing import Never

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.method import Run
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import COMMON_RULES, DEFAULT_MEMORY_LIMIT, POSITIVE, Params, PerEntry
from torchsecond.curvature.dense_updates import mean_curvature, symmetric_rank_one_update
from torchsecond.linalg.conjugate_gradient import TruncatedSolution, conjugate_gradient
from torchsecond.linalg.symmetric import DenseQuadratic
from torchsecond.linalg.vectors import norm
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.step import Step
from torchsecond.search.trust_region import trust_region_step

# With more parameters, an eigendecomposition for each trial costs more than its exact step saves.
_MAX_SIZE_OF_EXACT_SOLVE = 200
# Conjugate gradients then solve to this residual, relative to ‖g‖. B is itself only an estimate, so
# more digits would be wasted.
_CG_TOLERANCE = 1e-3
# A trial does not update B if the loss rose by more than this multiple of |gᵀs|. The curvature far
# up a steep slope would swamp the matrix for many iterations.
_MAX_RISE_TO_LINEAR_RATIO = 10


class _Model(StateView):
    """In `Memory.curvature`."""

    matrix: Tensor | None = None
    """B, (parameters, parameters). None until a trial has met curvature."""


class SR1(Optimizer):
    """Symmetric rank-one updates in a trust region (Nocedal and Wright, algorithm 6.2).

    The matrix may be indefinite. It learns from rejected trials too, unless they are far worse.

    Args:
        params: parameters or parameter groups.
        lr: the share of the model's step to take.
        memory_limit: the most bytes that the n × n matrix may take.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.SR1([w])
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
        True
    """

    _rules = COMMON_RULES | {"memory_limit": POSITIVE}
    _instead_of_dense = "HessianFree or LBFGS"

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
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
            "memory_limit": memory_limit,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "weight_decay": weight_decay,
            "process_group": process_group,
        }
        super().__init__(params, options, unsupported)

    def _advance(self, run: Run, point: Point) -> Step | None:
        model = _Model(run.memory.curvature)
        return trust_region_step(
            run.objective,
            run.memory,
            point,
            solve=partial(_minimise_model, model, point.gradient),
            lr=float(run.options["lr"]),
            learn=partial(_update_model, model, run.objective, point),
        )


def _minimise_model(model: _Model, gradient: Tensor, radius: float) -> TruncatedSolution:
    """Minimise gᵀs + sᵀBs/2 within the radius. Until there is a B, the model is linear."""
    if model.matrix is None:
        gradient_norm = norm(gradient)
        step = gradient / gradient_norm * -radius
        return TruncatedSolution(step, gradient_norm * radius, on_boundary=True)
    size = len(gradient)
    if size <= _MAX_SIZE_OF_EXACT_SOLVE:
        return DenseQuadratic(model.matrix, gradient).solve(radius)
    return conjugate_gradient(
        model.matrix.mv, gradient, tolerance=_CG_TOLERANCE, max_iter=size, radius=radius
    )


def _update_model(model: _Model, objective: Objective, start: Point, trial: Point) -> None:
    """Update B, or start it, with the step from `start` to `trial`."""
    move = trial.x - start.x
    change = trial.gradient - start.gradient
    linear_change = float(start.gradient @ move)
    max_rise = _MAX_RISE_TO_LINEAR_RATIO * abs(linear_change) + objective.noise(start.loss)
    if trial.loss - start.loss > max_rise:
        return
    if model.matrix is None:
        curvature = abs(mean_curvature(move, change))
        if curvature == 0:
            return
        model.matrix = torch.full_like(move, curvature).diag()
    symmetric_rank_one_update(model.matrix, move, change)
