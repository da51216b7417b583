"""BFGS and its self-scaled relatives, on a dense matrix (Nocedal and Wright, algorithm 6.1).

H approximates the inverse Hessian. An iteration searches along −Hg, and then updates H so that it
maps the change in gradient y to the move s. The first step goes along −g, and H starts as a
multiple of the identity that is chosen from the curvature along that step. The updates themselves
are in `curvature/dense_updates.py`.
"""

from typing import Any, Never

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import DEFAULT_MEMORY_LIMIT, POSITIVE, Params, PerEntry, one_of
from torchsecond.curvature.dense_updates import broyden_update, mean_curvature
from torchsecond.objective.parameters import Group
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.line_search import LineSearch
from torchsecond.search.paths import Line
from torchsecond.search.step import Step

# The first H is this multiple of the inverse curvature along the first step. That step meets mostly
# the highest curvature, and BFGS corrects an H that is too large faster than one that is too small.
_FIRST_INVERSE_FACTOR = 10.0
# Self-scaling only ever enlarges H, so a trial of 1 would be too long about half of the time.
# These defaults replace `BFGS._search_defaults`, so c2 is the usual 0.9.
_SELF_SCALED_SEARCH_DEFAULTS: dict[str, Any] = LineSearchOptimizer._search_defaults | {
    "initial_step": "interpolate"
}


class _InverseHessian(StateView):
    """In `Memory.curvature`."""

    inverse: Tensor | None = None
    """H, (parameters, parameters). None until a step has met positive curvature."""


class BFGS(LineSearchOptimizer):
    """BFGS on a dense inverse Hessian.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        scaling: None, "ssbfgs" or "ssbroyden". The self-scaled updates (Kiyani et al., arXiv
            2501.16371) reach far lower losses on physics-informed nets.
        memory_limit: the most bytes that the n × n matrix may take.
        line_search_fn, initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.BFGS([w], scaling="ssbroyden")
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {
        "scaling": one_of(None, "ssbfgs", "ssbroyden"),
        "memory_limit": POSITIVE,
    }
    _instead_of_dense = "LBFGS"
    # Below the usual c2 of 0.9, a search takes more trials but gives a better update of H.
    _search_defaults = LineSearchOptimizer._search_defaults | {"c2": 0.7}

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        scaling: str | None = None,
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
            "scaling": scaling,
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

    def _check_combination(self, group: Group) -> None:
        uses_default_c2 = group["line_search_fn"] == "strong_wolfe" and group["c2"] is None
        if group["scaling"] is not None and uses_default_c2:
            # The base class would compare c1 with the default of the unscaled method.
            group = group | {"c2": _SELF_SCALED_SEARCH_DEFAULTS["c2"]}
        super()._check_combination(group)

    def _search(self, run: Run) -> LineSearch:
        if run.options["scaling"] is None:
            return super()._search(run)
        return LineSearch(run.objective, run.options, run.memory, **_SELF_SCALED_SEARCH_DEFAULTS)

    def _advance(self, run: Run, point: Point) -> Step | None:
        state = _InverseHessian(run.memory.curvature)
        if state.inverse is None:
            return self._first_step(run, point, state)

        line = Line(run.objective, point, -(state.inverse @ point.gradient))
        step = self._search(run).follow(line, scaled=True)
        if step is None:
            return None
        move = step.point.x - point.x
        change = step.point.gradient - point.gradient
        # Self-scaling needs sᵀBs, with B = H⁻¹. As s = αd and Bd = −g, that is −α²·gᵀd.
        modelled_curvature = -step.length * step.length * line.slope
        broyden_update(state.inverse, move, change, modelled_curvature, run.options["scaling"])
        return step

    def _first_step(self, run: Run, point: Point, state: _InverseHessian) -> Step | None:
        """Step along the gradient, and start H if the curvature along that step is positive."""
        step = self._steepest_descent(run, point)
        if step is None:
            return None
        move = step.point.x - point.x
        change = step.point.gradient - point.gradient
        curvature = mean_curvature(move, change)
        if curvature > 0:
            state.inverse = torch.full_like(move, _FIRST_INVERSE_FACTOR / curvature).diag()
            # No H chose this step, so there is no sᵀBs, and the update is plain BFGS.
            broyden_update(state.inverse, move, change, 0.0, None)
        return step
