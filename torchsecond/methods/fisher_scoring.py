"""Fisher scoring.

It is the Gauss-Newton method of `gauss_newton.py`, with each row weighted by the likelihood's
expected information in place of its observed curvature. That is positive far from the minimum too,
but near it converges only linearly unless the link is canonical. So the method can hand over to
Newton's after a set number of iterations.
"""

from collections.abc import Mapping
from typing import Any, Never

from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import (
    DEFAULT_MEMORY_LIMIT,
    NON_NEGATIVE,
    Params,
    PerEntry,
    at_least,
    check_dense_size,
)
from torchsecond.curvature.gauss_newton import GAUSS_NEWTON_RECORDING, GaussNewtonMatrix
from torchsecond.methods.gauss_newton import gauss_newton_step
from torchsecond.methods.newton import dense_hessian, newton_direction
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.step import Memory, Step


class _Count(StateView):
    """In `Memory.of_optimizer`."""

    iterations: int = 0
    """The accepted steps so far, over all calls."""


class FisherScoring(LineSearchOptimizer):
    """Newton's method with the expected information in place of the Hessian. On a GLM it is IRLS.

    With a canonical link, such as the logit, its steps are Newton's. With others it converges
    linearly.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        newton_after: switch to the Hessian after this many iterations.
        memory_limit: as for `LevenbergMarquardt`. With `newton_after` it also limits the Hessian.
        line_search_fn, initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> X, y = torch.ones(4, 1), torch.tensor([0, 1, 1, 1])
        >>> w = torch.zeros(1, requires_grad=True)
        >>> ts.FisherScoring([w]).minimize(lambda: ts.losses.probit(X @ w, y)).converged
        True
    """

    _rules = SEARCH_RULES | {"newton_after": at_least(0).or_none(), "memory_limit": NON_NEGATIVE}

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        newton_after: int | None = None,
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
            "newton_after": newton_after,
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

    def _check_size(self, size: int, itemsize: int) -> None:
        options = self.param_groups[0]
        if options["newton_after"] is not None:
            check_dense_size("newton_after", size, itemsize, options["memory_limit"], "HessianFree")

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording:
        return GAUSS_NEWTON_RECORDING

    def _decrease_in_model(self, run: Run, point: Point) -> float:
        memory_limit = run.options["memory_limit"]
        return GaussNewtonMatrix(run.objective, point, memory_limit, expected=True).gain()

    def _advance(self, run: Run, point: Point) -> Step | None:
        count = _Count(run.memory.of_optimizer)
        newton_after = run.options["newton_after"]
        if run.restarted:  # The search along the scoring or Newton step has just failed.
            step = self._steepest_descent(run, point)
        elif newton_after is None or count.iterations < newton_after:
            step = gauss_newton_step(run, point, self._search(run), expected=True)
        else:
            step = self._newton_step(run, point)
        if step is not None:
            count.iterations += 1
        return step

    def _newton_step(self, run: Run, point: Point) -> Step | None:
        direction = newton_direction(dense_hessian(run, point).matrix, point, run.memory)
        if direction is None:
            return None
        return self._search(run).along(point, direction, scaled=True)
