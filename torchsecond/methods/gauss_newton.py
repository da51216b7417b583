"""The Gauss-Newton method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import DEFAULT_MEMORY_LIMIT, NON_NEGATIVE, Params, SearchOptions
from torchsecond.curvature.gauss_newton import GAUSS_NEWTON_RECORDING, GaussNewtonMatrix
from torchsecond.curvature.systems.state import SolverState
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.search.line_search import LineSearch
from torchsecond.search.step import Memory, Step, kept_in

# Relative to the typical curvature: the first damping after a short step, and the last before none.
_FIRST_DAMPING = 1e-6
_LAST_DAMPING = 1e-14
# A step that the search cuts below this share of `lr` raises the damping.
_SHORT_STEP = 0.2


@dataclass
class _GaussNewtonState(SolverState):
    damping: float = 0.0
    """Relative to the typical curvature."""


class GaussNewton(LineSearchOptimizer):
    """Gauss-Newton steps with a line search; the least-norm step where the Jacobian is rank-deficient.

    The step is undamped while the search accepts most of it. A nearly singular Jacobian makes the
    search cut it short; then it is damped, until full steps return.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        memory_limit: as for `LevenbergMarquardt`.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.GaussNewton([w])
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {"memory_limit": NON_NEGATIVE}

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        line_search_fn: str | None = "strong_wolfe",
        **options: Unpack[SearchOptions],
    ) -> None:
        super().__init__(
            params,
            {"lr": lr, "memory_limit": memory_limit, "line_search_fn": line_search_fn},
            options,
        )

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording:
        return GAUSS_NEWTON_RECORDING

    def _gain_in_model(self, run: Run, point: Point) -> float:
        return GaussNewtonMatrix(run.objective, point, run.options["memory_limit"]).gain()

    def _advance(self, run: Run, point: Point) -> Step | None:
        if run.restarted:
            return self._steepest_descent(run, point)
        return gauss_newton_step(run, point, self._search(run), expected=False)


def gauss_newton_step(run: Run, point: Point, search: LineSearch, expected: bool) -> Step | None:
    """Search along the Gauss-Newton step. With `expected`, the matrix is the Fisher information."""
    with kept_in(run.memory.curvature, _GaussNewtonState) as state:
        matrix = GaussNewtonMatrix(
            run.objective, point, run.options["memory_limit"], expected, state
        )
        damping = state.damping
        while True:
            shift = damping * matrix.typical_curvature if damping else 0.0
            solver = matrix.solver(shift)
            run.curvature = matrix.path
            if solver is not None:
                break
            damping = max(10 * damping, _LAST_DAMPING)
            if damping > 1:
                return None
        step = search.along(point, solver(), scaled=True)
        if step is not None and step.length < _SHORT_STEP * search.lr:
            damping = max(10 * damping, _FIRST_DAMPING)
        elif step is not None and step.length >= search.lr:
            damping = damping / 10 if damping > _LAST_DAMPING else 0.0
        state.damping = damping
        return step
