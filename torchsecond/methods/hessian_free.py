"""Truncated Newton: conjugate gradients on Hessian-vector products."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from torch import Tensor

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import FLAG, Params, SearchOptions, at_least, checked_operator, one_of
from torchsecond.curvature.diagonal import DiagonalEstimate, estimate_diagonal, safe_diagonal
from torchsecond.curvature.gauss_newton import GAUSS_NEWTON_RECORDING, GaussNewtonMatrix
from torchsecond.curvature.hessian import Hessian, hessian_recording
from torchsecond.curvature.limited_memory import LimitedMemory
from torchsecond.linalg.conjugate_gradient import Operator, TruncatedSolution, conjugate_gradient
from torchsecond.linalg.vectors import norm, random_like
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.search.step import Memory, Step, kept_in
from torchsecond.search.trust_region import trust_region_step

_PRECONDITIONER_PAIRS = 20
_MAX_PRODUCTS = 250
# Lanczos finds a clearly negative eigenvalue long before it resolves the spectrum.
_SADDLE_PRODUCTS = 30
# A Newton step gains half of what its slope predicts.
_GOOD_SHARE = 0.4
_MOST_GROWTH = 1e4


class HessianFree(LineSearchOptimizer):
    """Newton-CG, in memory proportional to the number of parameters (Nocedal and Wright, chapter 7).

    CG stops at a residual of min(1/2, √(‖g‖/‖g₀‖))·‖g‖, where g₀ is the objective's first gradient.
    Departures, with the line search: CG starts along the last step, and once a step has been poor or has
    met negative curvature, it stops at a distance that follows the recent steps.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the share of the trust-region step to take.
        curvature: "hessian" or "gauss_newton".
        trust_region: use Steihaug's trust region in place of a line search.
        preconditioner: None, "diagonal", "lbfgs", or a function from a flat vector v to M⁻¹v.
        max_cg_iter: the most products per solve: by default twice the parameters plus ten, up to 250.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.HessianFree([w], curvature="gauss_newton")
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {
        "curvature": one_of("hessian", "gauss_newton"),
        "trust_region": FLAG,
        "preconditioner": one_of(None, "diagonal", "lbfgs", "supplied"),
        "max_cg_iter": at_least(1).or_none(),
    }

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        curvature: str = "hessian",
        trust_region: bool = False,
        preconditioner: str | Operator | None = None,
        max_cg_iter: int | None = None,
        line_search_fn: str | None = "strong_wolfe",
        **options: Unpack[SearchOptions],
    ) -> None:
        supplied = preconditioner if callable(preconditioner) else None
        own = {
            "lr": lr,
            "curvature": curvature,
            "trust_region": trust_region,
            "line_search_fn": line_search_fn,
        }
        inner = {
            "preconditioner": preconditioner if supplied is None else "supplied",
            "max_cg_iter": max_cg_iter,
        }
        super().__init__(params, own | inner, options, supplied)

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording | None:
        return (
            hessian_recording(memory.of_optimizer)
            if options["curvature"] == "hessian"
            else GAUSS_NEWTON_RECORDING
        )

    def _advance(self, run: Run, point: Point) -> Step | None:
        if run.restarted and not run.options["trust_region"]:
            return self._steepest_descent(run, point)
        matrix: Hessian | GaussNewtonMatrix
        if run.options["curvature"] == "hessian":
            matrix = Hessian(run.objective, point, run.memory.of_optimizer)
        else:
            matrix = GaussNewtonMatrix(run.objective, point, memory_limit=0)
        preconditioner = self._preconditioner(run, point, matrix.product)
        progress = point.grad_norm / run.memory.of_objective.setdefault(
            "first_grad_norm", point.grad_norm
        )
        # To ask for less than the gradient's rounding would send CG off along any direction that changes nothing.
        tolerance = min(0.5, max(math.sqrt(progress), 10 * run.objective.epsilon / progress))
        max_iter = run.options["max_cg_iter"] or min(2 * len(point.x) + 10, _MAX_PRODUCTS)

        def solve(radius: float, guess: Tensor | None = None) -> TruncatedSolution:
            return conjugate_gradient(
                matrix.product,
                point.gradient,
                tolerance=tolerance,
                max_iter=max_iter,
                radius=radius,
                preconditioner=preconditioner,
                guess=guess,
            )

        if run.options["trust_region"]:
            step = trust_region_step(
                run.objective, run.memory, point, solve, float(run.options["lr"])
            )
        else:
            step = self._line_search(run, point, solve)
        run.curvature = matrix.path
        if step is not None and run.options["preconditioner"] == "lbfgs":
            end, pairs = step.point, LimitedMemory(run.memory.curvature, _PRECONDITIONER_PAIRS)
            pairs.update(
                end.x - point.x, end.gradient - point.gradient, max(point.grad_norm, end.grad_norm)
            )
        return step

    def _line_search(
        self, run: Run, point: Point, solve: Callable[..., TruncatedSolution]
    ) -> Step | None:
        state = run.memory.curvature
        reach = state.get("reach", math.inf)
        solution = solve(reach, run.memory.of_objective.get("move"))
        if solution.decrease > 0:
            step = self._search(run).along(point, solution.step, scaled=True)
        else:
            step = self._steepest_descent(run, point)
        if step is not None:
            move = run.memory.of_objective["move"] = step.point.x - point.x
            lr, length, descent = (
                float(run.options["lr"]),
                norm(move),
                -float(point.gradient @ move),
            )
            gained = point.loss - step.point.loss + run.objective.noise(point.loss)
            good = (
                solution.downhill is None and step.length >= lr and gained > _GOOD_SHARE * descent
            )
            state["reach"] = (
                min(max(reach, 2 * length / lr), _MOST_GROWTH * length) if good else length / lr
            )
        return step

    def _preconditioner(self, run: Run, point: Point, product: Operator) -> Operator | None:
        match run.options["preconditioner"]:
            case "supplied":
                return checked_operator(self._function)
            case "diagonal":
                with kept_in(run.memory.curvature, DiagonalEstimate) as estimate:
                    diagonal = safe_diagonal(estimate_diagonal(product, point.x, estimate), point)
                return lambda vector: vector / diagonal
            case "lbfgs" if len(
                pairs := LimitedMemory(run.memory.curvature, _PRECONDITIONER_PAIRS)
            ):
                return pairs.solve
        return None

    def _negative_curvature(self, run: Run, point: Point) -> Tensor | None:
        if run.options["curvature"] != "hessian":
            return None
        hessian = Hessian(run.objective, point, run.memory.of_optimizer)
        start = hessian.product(random_like(point.x, 0))
        return conjugate_gradient(
            hessian.product, start, tolerance=hessian.accuracy, max_iter=_SADDLE_PRODUCTS
        ).downhill
