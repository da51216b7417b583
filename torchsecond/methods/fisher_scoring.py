"""Fisher scoring."""

from collections.abc import Mapping
from typing import Any, Unpack

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import (
    DEFAULT_MEMORY_LIMIT,
    NON_NEGATIVE,
    Params,
    SearchOptions,
    at_least,
    check_dense_size,
)
from torchsecond.curvature.gauss_newton import GAUSS_NEWTON_RECORDING, GaussNewtonMatrix
from torchsecond.methods.gauss_newton import gauss_newton_step
from torchsecond.methods.newton import dense_hessian, newton_direction
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.search.step import Memory, Step


class FisherScoring(LineSearchOptimizer):
    """Newton's method with the expected information in place of the Hessian. On a GLM it is IRLS.

    With a canonical link, such as the logit, its steps are Newton's. With others it converges linearly.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        newton_after: switch to the Hessian after this many iterations.
        memory_limit: as for `LevenbergMarquardt`.

    Example:
        >>> X, y, w = torch.ones(4, 1), torch.tensor([0, 1, 1, 1]), torch.zeros(1, requires_grad=True)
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
        **options: Unpack[SearchOptions],
    ) -> None:
        own = {
            "lr": lr,
            "newton_after": newton_after,
            "memory_limit": memory_limit,
            "line_search_fn": line_search_fn,
        }
        super().__init__(params, own, options)

    def _check_size(self, size: int, itemsize: int) -> None:
        options = self.param_groups[0]
        if options["newton_after"] is not None:
            check_dense_size("newton_after", size, itemsize, options["memory_limit"], "HessianFree")

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording:
        return GAUSS_NEWTON_RECORDING

    def _gain_in_model(self, run: Run, point: Point) -> float:
        return GaussNewtonMatrix(
            run.objective, point, run.options["memory_limit"], expected=True
        ).gain()

    def _advance(self, run: Run, point: Point) -> Step | None:
        done, switch = run.memory.of_optimizer.get("iterations", 0), run.options["newton_after"]
        if run.restarted:
            step = self._steepest_descent(run, point)
        elif switch is None or done < switch:
            step = gauss_newton_step(run, point, self._search(run), expected=True)
        else:
            direction = newton_direction(dense_hessian(run, point)[0], point, run.memory.curvature)
            step = (
                None
                if direction is None
                else self._search(run).along(point, direction, scaled=True)
            )
        run.memory.of_optimizer["iterations"] = done + (step is not None)
        return step
