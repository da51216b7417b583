"""Truncated Newton, or Newton-CG (Nocedal and Wright, algorithms 7.1 and 7.2).

B is the Hessian or the Gauss-Newton matrix, and is used only through products Bv. An iteration:

1. solves Bs = −g by conjugate gradients (CG), down to a residual of η·‖g‖. The *forcing term*
   η = min(1/2, √(‖g‖/‖g₀‖)) is loose far from the minimum and tightens near it. g₀ is the first
   gradient of the objective;
2. searches along s; or, with a trust region, has CG stop at the radius and tests s there.

With the line search there are two departures from the book, which on nets save about a third of the
products. CG starts along the last move. And CG stops at a distance, the *reach*, which is infinite
for the first step. A poor step sets the reach to its own length, and a good one lets it grow.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Never

from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.method import Run
from torchsecond.core.options import FLAG, Params, PerEntry, at_least, checked_operator, one_of
from torchsecond.curvature.diagonal import DiagonalEstimate, estimate_diagonal, positive_diagonal
from torchsecond.curvature.gauss_newton import GAUSS_NEWTON_RECORDING, GaussNewtonMatrix
from torchsecond.curvature.hessian import Hessian, hessian_recording
from torchsecond.curvature.limited_memory import LimitedMemory
from torchsecond.linalg.conjugate_gradient import Operator, TruncatedSolution, conjugate_gradient
from torchsecond.linalg.rounding import LEAST_CG_RESIDUAL_ROUNDINGS
from torchsecond.linalg.vectors import norm, random_like
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.records import StateView, kept_in
from torchsecond.search.step import Memory, Step
from torchsecond.search.trust_region import trust_region_step

# The book's bound on the forcing term: every solve at least halves the residual.
_MAX_FORCING_TERM = 0.5
# Without rounding, CG would need one product per parameter. By default it gets this many each, and
# some more, up to a limit that keeps one solve on a large problem from using up the run's time.
_PRODUCTS_PER_PARAMETER = 2
_EXTRA_PRODUCTS = 10
_MAX_PRODUCTS = 250
# The products for finding negative curvature. A Krylov method finds a clearly negative eigenvalue
# long before it resolves the spectrum.
_SADDLE_PRODUCTS = 30
# The history of preconditioner="lbfgs". Each pair adds two vectors, which every CG iteration reads.
_PRECONDITIONER_PAIRS = 20

# On a quadratic, Newton's step gains half of the decrease that its slope predicts. A step that
# gains more than this share counts as good.
_GOOD_SHARE_OF_LINEAR_DECREASE = 0.4
# After a good step the reach is at least the first of these multiples of its length, so that steps
# can grow. It is at most the second, so that a nearly singular B cannot give a boundless step.
_MIN_REACH_TO_STEP_RATIO = 2
_MAX_REACH_TO_STEP_RATIO = 1e4


class _Reach(StateView):
    """In `Memory.curvature`."""

    reach: float = math.inf
    """The Euclidean length at which CG stops, with the line search."""


class _OnObjective(StateView):
    """In `Memory.of_objective`."""

    first_grad_norm: float | None = None
    """‖g₀‖, as its largest entry."""
    move: Tensor | None = None
    """The last move, along which CG starts."""


class HessianFree(LineSearchOptimizer):
    """Newton-CG, in memory proportional to the number of parameters.

    CG stops at a residual of min(1/2, √(‖g‖/‖g₀‖))·‖g‖, where g₀ is the objective's first gradient.
    With the line search, CG starts along the last step, and also stops at a distance that follows
    the recent steps.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the share of the trust-region step to take.
        curvature: "hessian" or "gauss_newton".
        trust_region: use Steihaug's trust region in place of a line search.
        preconditioner: None, "diagonal", "lbfgs", or a function from a flat vector v to M⁻¹v.
        max_cg_iter: the most products per solve: by default twice the number of parameters plus
            ten, up to 250.
        line_search_fn, initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.HessianFree([w], curvature="gauss_newton")
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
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
        # A checkpoint cannot hold a function, so the groups only note that there is one.
        supplied = None
        if callable(preconditioner):
            supplied = preconditioner
            preconditioner = "supplied"
        options = {
            "lr": lr,
            "curvature": curvature,
            "trust_region": trust_region,
            "preconditioner": preconditioner,
            "max_cg_iter": max_cg_iter,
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
        super().__init__(params, options, unsupported, function=supplied)

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording | None:
        if options["curvature"] == "hessian":
            return hessian_recording(memory.of_optimizer)
        return GAUSS_NEWTON_RECORDING

    def _advance(self, run: Run, point: Point) -> Step | None:
        has_trust_region = run.options["trust_region"]
        if run.restarted and not has_trust_region:  # The search along CG's step has just failed.
            return self._steepest_descent(run, point)

        matrix = _curvature_matrix(run, point)
        preconditioner = self._preconditioner(run, point, matrix.product)
        tolerance = _forcing_term(run, point)
        max_products = _max_products(run, len(point.x))

        def solve(radius: float, guess: Tensor | None = None) -> TruncatedSolution:
            return conjugate_gradient(
                matrix.product,
                point.gradient,
                tolerance=tolerance,
                max_iter=max_products,
                radius=radius,
                preconditioner=preconditioner,
                guess=guess,
            )

        if has_trust_region:
            lr = float(run.options["lr"])
            step = trust_region_step(run.objective, run.memory, point, solve, lr)
        else:
            step = self._line_search_step(run, point, solve)
        run.curvature = matrix.path

        if step is not None and run.options["preconditioner"] == "lbfgs":
            end = step.point
            pairs = LimitedMemory(run.memory.curvature, _PRECONDITIONER_PAIRS)
            gradient_size = max(point.grad_norm, end.grad_norm)
            pairs.update(end.x - point.x, end.gradient - point.gradient, gradient_size)
        return step

    def _line_search_step(
        self, run: Run, point: Point, solve: Callable[[float, Tensor | None], TruncatedSolution]
    ) -> Step | None:
        """Search along CG's step, and adapt the reach. `solve` takes a radius and a first guess."""
        state = _Reach(run.memory.curvature)
        on_objective = _OnObjective(run.memory.of_objective)
        solution = solve(state.reach, on_objective.move)
        if solution.decrease > 0:
            step = self._search(run).along(point, solution.step, scaled=True)
        else:
            step = self._steepest_descent(run, point)
        if step is None:
            return None

        move = step.point.x - point.x
        on_objective.move = move
        lr = float(run.options["lr"])
        length = norm(move)
        linear_decrease = -float(point.gradient @ move)
        # The noise is added so that a step whose decrease is lost in rounding counts as good.
        decrease = point.loss - step.point.loss + run.objective.noise(point.loss)
        # CG reports this only while the reach is infinite. Later it goes to the reach instead.
        has_met_negative_curvature = solution.downhill is not None
        is_good = (
            not has_met_negative_curvature
            and step.length >= lr
            and decrease > _GOOD_SHARE_OF_LINEAR_DECREASE * linear_decrease
        )
        # The reach limits CG's step, of which the search first tries lr times.
        if is_good:
            reach = max(state.reach, _MIN_REACH_TO_STEP_RATIO * length / lr)
            state.reach = min(reach, _MAX_REACH_TO_STEP_RATIO * length)
        else:
            state.reach = length / lr
        return step

    def _preconditioner(self, run: Run, point: Point, product: Operator) -> Operator | None:
        """The map v ↦ M⁻¹v for this iteration, or None. `product` multiplies by B."""
        match run.options["preconditioner"]:
            case "supplied":
                return checked_operator(self._function)
            case "diagonal":
                with kept_in(run.memory.curvature, DiagonalEstimate) as estimate:
                    diagonal = estimate_diagonal(product, point.x, estimate)
                diagonal = positive_diagonal(diagonal, point)
                return lambda vector: vector / diagonal
            case "lbfgs":
                pairs = LimitedMemory(run.memory.curvature, _PRECONDITIONER_PAIRS)
                return pairs.solve if len(pairs) > 0 else None
            case _:
                return None

    def _negative_curvature(self, run: Run, point: Point) -> Tensor | None:
        """Run CG from a random vector, and return any direction without positive curvature."""
        if run.options["curvature"] != "hessian":  # The Gauss-Newton matrix has none.
            return None
        hessian = Hessian(run.objective, point, run.memory.of_optimizer)
        # One product removes the part that lies in the Hessian's null space.
        start = hessian.product(random_like(point.x, seed=0))
        solution = conjugate_gradient(
            hessian.product, start, tolerance=hessian.accuracy, max_iter=_SADDLE_PRODUCTS
        )
        return solution.downhill


def _curvature_matrix(run: Run, point: Point) -> Hessian | GaussNewtonMatrix:
    """B at the point."""
    if run.options["curvature"] == "hessian":
        return Hessian(run.objective, point, run.memory.of_optimizer)
    # With no memory allowed for it, J is not stored, and products go through autograd.
    return GaussNewtonMatrix(run.objective, point, memory_limit=0)


def _forcing_term(run: Run, point: Point) -> float:
    """η, raised where η·‖g‖ would be lost in the gradient's rounding.

    The first call on an objective takes the present gradient as g₀.
    """
    state = _OnObjective(run.memory.of_objective)
    if state.first_grad_norm is None:
        state.first_grad_norm = point.grad_norm
    relative_gradient = point.grad_norm / state.first_grad_norm
    rounding_floor = LEAST_CG_RESIDUAL_ROUNDINGS * run.objective.epsilon / relative_gradient
    return min(_MAX_FORCING_TERM, max(math.sqrt(relative_gradient), rounding_floor))


def _max_products(run: Run, size: int) -> int:
    """The most products for one solve with this many parameters."""
    given = run.options["max_cg_iter"]
    if given is not None:
        return given
    return min(_PRODUCTS_PER_PARAMETER * size + _EXTRA_PRODUCTS, _MAX_PRODUCTS)
