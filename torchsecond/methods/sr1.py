"""The symmetric rank-one method."""

from typing import Unpack

import torch

from torchsecond.core.loop import Run
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import (
    COMMON_RULES,
    DEFAULT_MEMORY_LIMIT,
    POSITIVE,
    CommonOptions,
    Params,
)
from torchsecond.curvature.dense_updates import mean_curvature, symmetric_rank_one_update
from torchsecond.linalg.conjugate_gradient import TruncatedSolution, conjugate_gradient
from torchsecond.linalg.symmetric import DenseQuadratic
from torchsecond.linalg.vectors import norm
from torchsecond.objective.point import Point
from torchsecond.search.step import Step
from torchsecond.search.trust_region import trust_region_step

# Beyond this size an eigendecomposition for each trial costs more than the better step saves.
_EXACT_SOLVE_SIZE = 200


class SR1(Optimizer):
    """Symmetric rank-one updates in a trust region (Nocedal and Wright, algorithm 6.2).

    The matrix may be indefinite, and learns from rejected trials too, unless they are wildly worse.

    Args:
        params: parameters or parameter groups.
        lr: the share of the model's step to take.
        memory_limit: the most bytes that the n × n matrix may take.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.SR1([w])
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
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
        **options: Unpack[CommonOptions],
    ) -> None:
        super().__init__(params, {"lr": lr, "memory_limit": memory_limit}, options)

    def _advance(self, run: Run, point: Point) -> Step | None:
        state, gradient = run.memory.curvature, point.gradient

        def solve(radius: float) -> TruncatedSolution:
            if "matrix" not in state:
                steepness = norm(gradient)
                return TruncatedSolution(
                    gradient / steepness * -radius, steepness * radius, on_boundary=True
                )
            if len(gradient) <= _EXACT_SOLVE_SIZE:
                return DenseQuadratic(state["matrix"], gradient).solve(radius)
            return conjugate_gradient(
                state["matrix"].mv, gradient, tolerance=1e-3, max_iter=len(gradient), radius=radius
            )

        def learn(trial: Point) -> None:
            move, change = trial.x - point.x, trial.gradient - gradient
            # The curvature far up a steep wall would swamp the matrix for many iterations.
            if trial.loss - point.loss > 10 * abs(float(gradient @ move)) + run.objective.noise(
                point.loss
            ):
                return
            if "matrix" in state:
                symmetric_rank_one_update(state["matrix"], move, change)
            elif curvature := abs(mean_curvature(move, change)):
                state["matrix"] = torch.full_like(move, curvature).diag()
                symmetric_rank_one_update(state["matrix"], move, change)

        return trust_region_step(
            run.objective, run.memory, point, solve, float(run.options["lr"]), learn
        )
