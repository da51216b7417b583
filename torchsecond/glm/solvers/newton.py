"""The Newton driver: the one loop that fits every model.

With b the parameters and Z the design, the linear predictor is η = Zb + offset, and the objective

    f(b) = Σᵢ wᵢ·loss(ηᵢ, yᵢ) + ½ bᵀRb + Σⱼ pⱼ|bⱼ|,

where the diagonal R is the ridge and p the lasso's penalty. An iteration takes a curvature for
each row, W, and has a `StepSolver` minimise the quadratic model

    gᵀs + ½ sᵀ(ZᵀWZ + R)s + Σⱼ pⱼ|bⱼ + sⱼ|.

It then searches along s, and stops once s is negligible beside the standard errors. The gradient
g is exact, so a solver may approximate the matrix: that costs iterations, but no accuracy.
"""

from torch import Tensor

from torchsecond.core.result import Stop
from torchsecond.glm.solvers import convergence
from torchsecond.glm.solvers.budget import Budget
from torchsecond.glm.solvers.line_search import Line
from torchsecond.glm.solvers.objective import Objective, Point
from torchsecond.glm.solvers.protocol import Step, StepSolver

# The expected curvature (Fisher scoring) is safe far from the optimum, but converges only linearly
# under a link that is not canonical. So the observed curvature takes over after this many steps.
_SCORING_ITERATIONS = 5


def newton(
    objective: Objective,
    point: Point,
    solver: StepSolver,
    budget: Budget,
) -> tuple[Point, Stop]:
    """Minimise the objective from `point`. Returns the last accepted point, and why it is last."""
    model = objective.model
    progress = convergence.Progress(point)
    is_retry = False
    while True:
        if objective.is_stationary(point):
            return point, convergence.STATIONARY
        if budget.is_spent:
            return point, budget.spent()

        curvature = point.curvature
        if curvature is None:
            curvature = model.expected_curvature(point.eta)
        step = _solve_for_step(objective, point, curvature, solver, budget)
        if step is None:
            return point, convergence.NO_CURVATURE

        line = Line(objective, point, step.direction)
        landing = line.search(solver.slope_ratio)
        budget.evaluations += line.evaluations
        budget.products += step.products
        stop = convergence.judge_step(objective, line, curvature, step.negligible_length)

        if landing is None:
            if stop is not None:
                return point, stop
            if is_retry:
                return point, convergence.judge_standstill(objective, line)
            # The fault may lie in an approximation, so try once more without any.
            is_retry = True
            solver.reset()
            point = objective.recomputed(point)
            continue

        is_retry = False
        point = objective.accept(landing.evaluation)
        interruption = budget.count_iteration(landing.length, point.loss, point.grad_norm)
        if interruption is not None:
            return point, interruption
        if stop is not None:
            return point, stop
        if model.is_blocked_by_edge(point.eta):
            return point, convergence.ON_EDGE
        if progress.has_ended(point):
            return point, convergence.judge_standstill(objective, line)


def _solve_for_step(
    objective: Objective,
    point: Point,
    expected_curvature: Tensor,
    solver: StepSolver,
    budget: Budget,
) -> Step | None:
    """The step for the observed curvature if that is due and gives one, else for the expected.

    It is due after the first iterations, and always under a barrier. Under a canonical link the
    two curvatures are equal.
    """
    model = objective.model
    is_due = budget.iterations >= _SCORING_ITERATIONS or model.barrier > 0
    if is_due and solver.uses_curvature and not model.likelihood.is_canonical:
        step = solver.solve(objective, point, model.observed_curvature(point.eta), is_observed=True)
        if step is not None:
            return step
    return solver.solve(objective, point, expected_curvature, is_observed=False)
