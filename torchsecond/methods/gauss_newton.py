"""The Gauss-Newton method with a line search (Nocedal and Wright, section 10.3).

With the Jacobian J of the residuals, G = JᵀJ plus any penalty's curvature stands in for the
Hessian. An iteration searches along −(G + λcI)⁻¹g, where c is the curvature along the gradient, so
that the damping λ has no units.

λ is zero as long as that works. Where J is nearly singular the direction is far too long, and the
search cuts it short. λ is then raised, and is lowered again after each full step.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Never

from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import DEFAULT_MEMORY_LIMIT, NON_NEGATIVE, Params, PerEntry
from torchsecond.curvature.gauss_newton import GAUSS_NEWTON_RECORDING, GaussNewtonMatrix
from torchsecond.curvature.systems.state import SolverState
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.records import kept_in
from torchsecond.search.line_search import LineSearch
from torchsecond.search.step import Memory, Step

# λ rises and falls by this factor.
_DAMPING_FACTOR = 10
# A step that the search cuts below this share of `lr` raises λ. Milder cuts are usual far from the
# minimum, even where J is well conditioned.
_SHORT_STEP_SHARE = 0.2
# The least λ after such a step. It damps only the directions whose curvature is far below c.
_DAMPING_AFTER_SHORT_STEP = 1e-6
# λ rises from zero to this if G cannot be factored, and drops to zero once it is no larger. Much
# less would be lost in the rounding of G, even in float64.
_LEAST_DAMPING = 1e-14
# If G cannot be factored even with c added to its diagonal, the cause is not its conditioning.
_MAX_DAMPING_FOR_FACTORING = 1


@dataclass
class _GaussNewtonState(SolverState):
    """In `Memory.curvature`."""

    damping: float = 0.0
    """λ."""


class GaussNewton(LineSearchOptimizer):
    """Gauss-Newton steps with a line search; least-norm ones if the Jacobian is rank-deficient.

    The step is undamped while the search accepts most of it. A nearly singular Jacobian makes the
    search cut it short; then it is damped, until full steps return.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        memory_limit: as for `LevenbergMarquardt`.
        line_search_fn, initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.GaussNewton([w])
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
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

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording:
        return GAUSS_NEWTON_RECORDING

    def _decrease_in_model(self, run: Run, point: Point) -> float:
        return GaussNewtonMatrix(run.objective, point, run.options["memory_limit"]).gain()

    def _advance(self, run: Run, point: Point) -> Step | None:
        if run.restarted:  # The search along the Gauss-Newton step has just failed.
            return self._steepest_descent(run, point)
        return gauss_newton_step(run, point, self._search(run), expected=False)


def gauss_newton_step(run: Run, point: Point, search: LineSearch, expected: bool) -> Step | None:
    """Search along the Gauss-Newton step and adapt λ. None if that gives no step.

    Args:
        expected: take G as the likelihood's expected information, as Fisher scoring does.
    """
    with kept_in(run.memory.curvature, _GaussNewtonState) as state:
        memory_limit = run.options["memory_limit"]
        matrix = GaussNewtonMatrix(run.objective, point, memory_limit, expected, state)

        damping = state.damping
        while True:
            # c costs a product, which an undamped step does without.
            shift = damping * matrix.typical_curvature if damping else 0.0
            solver = matrix.solver(shift)
            run.curvature = matrix.path
            if solver is not None:
                break
            damping = max(_DAMPING_FACTOR * damping, _LEAST_DAMPING)
            if damping > _MAX_DAMPING_FOR_FACTORING:
                return None

        direction = solver()  # −(G + λcI)⁻¹g.
        step = search.along(point, direction, scaled=True)
        if step is not None:
            damping = _next_damping(damping, step.length, search.lr)
        state.damping = damping
        return step


def _next_damping(damping: float, step_length: float, lr: float) -> float:
    """λ after a search that began with the step `lr` and accepted `step_length`."""
    if step_length < _SHORT_STEP_SHARE * lr:
        return max(_DAMPING_FACTOR * damping, _DAMPING_AFTER_SHORT_STEP)
    if step_length < lr:
        return damping
    if damping > _LEAST_DAMPING:
        return damping / _DAMPING_FACTOR
    return 0.0
