"""Plans a fit as a sequence of minimisations, or *stages*, which share one budget.

Most fits have one stage. An optimum on the edge of the family's range adds a stage for each
strength of a barrier, and an unknown θ of the negative binomial adds one for each new estimate.
"""

import dataclasses
import math
from typing import NamedTuple

from torch import Tensor

from torchsecond.core.result import Result, Status, Stop
from torchsecond.glm.design import Design
from torchsecond.glm.model import Model
from torchsecond.glm.solvers import theta_search
from torchsecond.glm.solvers.budget import Budget
from torchsecond.glm.solvers.dense import DenseSolver
from torchsecond.glm.solvers.newton import newton
from torchsecond.glm.solvers.objective import Objective
from torchsecond.glm.solvers.optimizer import OptimizerChoice, run_optimizer
from torchsecond.glm.solvers.protocol import StepSolver
from torchsecond.glm.solvers.sparse import SparseSolver
from torchsecond.glm.solvers.starts import Start, find_start
from torchsecond.glm.solvers.wide import AnchoredObjective, WideSolver
from torchsecond.glm.solvers.working_set import WorkingSetSolver
from torchsecond.losses.parametric import negative_binomial

# Past these widths, L-BFGS beats forming ZᵀWZ. Without a penalty the matrix is worth more, as it
# shows collinearity.
_MAX_NARROW_COLUMNS_WITH_PENALTY = 1000
_MAX_NARROW_COLUMNS_WITHOUT_PENALTY = 4000
# The barrier's strengths, relative to the dispersion. The last leaves a row that belongs on an
# edge about that far from it.
_BARRIER_STRENGTHS = [10.0**-power for power in range(2, 12)]
# θ is orthogonal to the coefficients, so a handful of rounds is usual.
_MAX_THETA_ROUNDS = 50
_INTERRUPTIONS = (Status.MAX_ITER, Status.MAX_EVAL, Status.CALLBACK)

_NO_FINITE_THETA = Stop(
    Status.UNBOUNDED,
    "The counts vary no more than Poisson's law allows, so θ has no finite estimate. The "
    'coefficients are those of family="poisson"; use that.',
)
_UNSETTLED_THETA = Stop(
    Status.STALLED,
    f"Stalled: θ still moves after {_MAX_THETA_ROUNDS} estimates. Fix it with theta=.",
)


def is_wide(columns: int, is_penalised: bool) -> bool:
    """Whether a design has too many columns to form ZᵀWZ in each iteration."""
    if is_penalised:
        return columns > _MAX_NARROW_COLUMNS_WITH_PENALTY
    return columns > _MAX_NARROW_COLUMNS_WITHOUT_PENALTY


class Solution(NamedTuple):
    """Where a stage ended."""

    model: Model
    parameters: Tensor
    eta: Tensor
    loss: float
    grad_norm: float
    stop: Stop
    curvature: str | None
    """For `Result.curvature`."""

    @property
    def as_start(self) -> Start:
        return Start(self.parameters, self.eta)


class Stages:
    """Runs the stages of one fit, with the Newton driver or with the user's optimizer."""

    def __init__(
        self,
        budget: Budget,
        l1: float = 0.0,
        optimizer: OptimizerChoice | None = None,
    ) -> None:
        self._budget = budget
        self._l1 = l1
        self._optimizer = optimizer
        self._factoring_solver: StepSolver | None = None
        """Kept for all stages, as its factor may still serve."""

    def solve(self, model: Model, start: Start) -> Solution:
        """Minimise within the family's range. If an edge is in the way, a barrier leads there."""
        solution = self._minimise(model, start)
        if model.edges is None or solution.stop.status in _INTERRUPTIONS:
            return solution
        if solution.stop.status is Status.CONVERGED and not model.edges.are_touched(solution.eta):
            return solution
        if self._budget.is_spent:
            return solution._replace(stop=self._budget.spent())

        # The barrier is infinite on an edge, so its first stage starts from inside again.
        start = find_start(model)
        # The dispersion for a unit weight, as each row's weight multiplies its barrier too.
        unit = model.rough_dispersion(start.eta) / model.mean_weight
        for strength in _BARRIER_STRENGTHS:
            solution = self._minimise(dataclasses.replace(model, barrier=strength * unit), start)
            start = solution.as_start
            if solution.stop.status in _INTERRUPTIONS:
                break
        without_barrier = Objective(model, self._l1).evaluate(solution.parameters, solution.eta)
        return solution._replace(model=model, loss=without_barrier.loss)

    def solve_with_theta(self, model: Model, start: Start) -> tuple[Solution, float]:
        """Fit the negative binomial's coefficients and its θ in turn. Returns θ too."""
        next_theta = 1.0
        for _ in range(_MAX_THETA_ROUNDS):
            theta = next_theta
            likelihood = model.likelihood._replace(family=negative_binomial(theta))
            solution = self.solve(dataclasses.replace(model, likelihood=likelihood), start)
            # Separated rows have a mean of zero whatever θ is, so the others still determine it.
            if solution.stop.status not in (Status.CONVERGED, Status.UNBOUNDED):
                return solution, theta
            start = solution.as_start
            next_theta = theta_search.best_theta(model, solution.eta, theta)
            if theta_search.has_settled(model, theta, next_theta):
                if theta == theta_search.max_theta(model):
                    solution = solution._replace(stop=_NO_FINITE_THETA)
                return solution, theta
        return solution._replace(stop=_UNSETTLED_THETA), theta

    def result(self, solution: Solution) -> Result:
        """The account of all stages, given the last."""
        return Result(
            loss=solution.loss,
            grad_norm=solution.grad_norm,
            status=solution.stop.status,
            message=solution.stop.message,
            iterations=self._budget.iterations,
            evaluations=self._budget.evaluations,
            products=self._budget.products,
            curvature=solution.curvature,
            history=self._budget.history,
        )

    def _minimise(self, model: Model, start: Start) -> Solution:
        """One stage."""
        objective = self._objective_for(model)
        point = objective.point_at(start.parameters, start.eta)
        if not math.isfinite(point.loss + point.grad_norm):
            raise ValueError(
                "The loss or its gradient is not finite at the start. Pass a start that keeps "
                "every mean inside the family's range, or rescale y."
            )
        self._budget.count_start(point.loss, point.grad_norm)

        if self._optimizer is not None and model.design.size:
            run = run_optimizer(self._optimizer, objective, start.parameters, self._budget)
            return Solution(
                model=model,
                parameters=run.parameters,
                eta=model.predictor(run.parameters),
                loss=run.result.loss,
                grad_norm=run.result.grad_norm,
                stop=run.stop,
                curvature=run.result.curvature,
            )

        solver = self._solver_for(model)
        point, stop = newton(objective, point, solver, self._budget)
        return Solution(
            model=model,
            parameters=point.parameters,
            eta=objective.exact_predictor(point),
            loss=point.loss,
            grad_norm=point.grad_norm,
            stop=stop,
            curvature="design" if solver.uses_curvature else None,
        )

    def _uses_lbfgs(self, model: Model) -> bool:
        if self._optimizer is not None or self._l1:
            return False
        # A barrier is too ill-conditioned for L-BFGS, so it makes the matrix worth more too.
        return is_wide(model.design.columns, is_penalised=model.l2 > 0 and not model.barrier)

    def _solver_for(self, model: Model) -> StepSolver:
        if self._l1:
            return WorkingSetSolver()
        if self._uses_lbfgs(model):
            return WideSolver()
        if self._factoring_solver is None:
            is_sparse = model.design.is_sparse and not model.design.is_small
            self._factoring_solver = SparseSolver(model) if is_sparse else DenseSolver(model)
        return self._factoring_solver

    def _objective_for(self, model: Model) -> Objective:
        design = model.design
        # Beside an edge, float32's error in η could take a mean out of its range.
        allows_float32 = not (design.is_small or design.is_sparse) and model.edges is None
        if allows_float32 and self._uses_lbfgs(model):
            return AnchoredObjective(model)
        return Objective(model, self._l1)


def solve_intercept_alone(model: Model) -> Solution:
    """The null model: no columns, but the same likelihood, weights and offset."""
    design = Design(model.data.y.new_empty(model.design.rows, 0), intercept=True)
    null_model = model.on(design)
    return Stages(Budget()).solve(null_model, find_start(null_model))
