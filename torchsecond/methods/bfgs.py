"""Dense BFGS and its self-scaled relatives."""

from typing import Unpack

import torch

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import DEFAULT_MEMORY_LIMIT, POSITIVE, Params, SearchOptions, one_of
from torchsecond.curvature.dense_updates import broyden_update, mean_curvature
from torchsecond.objective.point import Point
from torchsecond.search.line_search import LineSearch
from torchsecond.search.paths import Line
from torchsecond.search.step import Step

# The first step meets mostly the highest curvature, and BFGS mends too large an inverse faster than too small.
_FIRST_BOLDNESS = 10.0


class BFGS(LineSearchOptimizer):
    """BFGS on a dense inverse Hessian.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        scaling: None, "ssbfgs" or "ssbroyden". The self-scaled updates (Kiyani et al., arXiv
            2501.16371) reach far lower losses on physics-informed nets.
        memory_limit: the most bytes that the n × n matrix may take.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.BFGS([w], scaling="ssbroyden")
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {
        "scaling": one_of(None, "ssbfgs", "ssbroyden"),
        "memory_limit": POSITIVE,
    }
    _instead_of_dense = "LBFGS"
    _search_defaults = LineSearchOptimizer._search_defaults | {"c2": 0.7}

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        scaling: str | None = None,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        line_search_fn: str | None = "strong_wolfe",
        **options: Unpack[SearchOptions],
    ) -> None:
        own = {
            "lr": lr,
            "scaling": scaling,
            "memory_limit": memory_limit,
            "line_search_fn": line_search_fn,
        }
        super().__init__(params, own, options)

    def _search(self, run: Run) -> LineSearch:
        if run.options["scaling"] is None:
            return super()._search(run)
        # Self-scaling only ever enlarges the inverse, so a unit trial is too long about half the time.
        return LineSearch(
            run.objective, run.options, run.memory, c1=1e-4, c2=0.9, initial_step="interpolate"
        )

    def _advance(self, run: Run, point: Point) -> Step | None:
        state = run.memory.curvature
        if "inverse" not in state:
            step = self._steepest_descent(run, point)
        else:
            line = Line(run.objective, point, -(state["inverse"] @ point.gradient))
            step = self._search(run).follow(line, scaled=True)
        if step is None:
            return None
        move, change = step.point.x - point.x, step.point.gradient - point.gradient
        if "inverse" in state:
            broyden_update(
                state["inverse"],
                move,
                change,
                -step.length * step.length * line.slope,
                run.options["scaling"],
            )
        elif (curvature := mean_curvature(move, change)) > 0:
            state["inverse"] = torch.full_like(move, _FIRST_BOLDNESS / curvature).diag()
            broyden_update(state["inverse"], move, change, 0.0, None)
        return step
