"""The Gauss-Newton matrix G = JᵀJ + diag(ridge) at one point x, with n parameters.

`graph/` reads the loss as terms, which give m residuals r with the (m, n) Jacobian J. For a sum of
squares the loss is ‖r‖²/2. Other losses are whitened to that form: JᵀJ holds their curvature in the
model's outputs. The loss after a step s is modelled as

    loss + gᵀs + sᵀGs/2,    with the gradient g = Jᵀr + remainder.

The *remainder* comes from penalties, from slopes that no residual carries, and from any change that
the closure makes to `.grad`. The *ridge* is the penalties' curvature. With several processes
("ranks"), each holds its own rows of J and r, and g and G are the means over all of them.
"""

import math
import operator
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.curvature.diagonal import estimate_diagonal
from torchsecond.curvature.ridge import ridge_of, split_off_penalties
from torchsecond.curvature.systems.choice import choose_system
from torchsecond.curvature.systems.kernel import KernelSystem
from torchsecond.curvature.systems.normal import NormalSystem
from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.curvature.systems.state import SolverState
from torchsecond.curvature.systems.subspace import SubspaceSolver
from torchsecond.curvature.tape_checks import check_graph_explains_gradient, differentiable_tape
from torchsecond.graph.loss_reader import read_loss
from torchsecond.graph.residual_reader import ResidualReader
from torchsecond.graph.sample_rows import (
    has_bounded_curvature,
    loss_across_errors,
    one_row_per_sample,
    outputs_to_merge,
)
from torchsecond.graph.terms import Term, Terms
from torchsecond.graph.unfused import run_unfused
from torchsecond.jacobian.choice import store_jacobian
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.protocol import Jacobian
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.rounding import NEGLIGIBLE_DAMPING_ROUNDINGS
from torchsecond.objective.closure import Recording
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import ForwardEvaluation, Point
from torchsecond.objective.readings import NO_ASSUMPTIONS, Assumptions, Reading
from torchsecond.objective.tape import Tape

# How to run the closure for this matrix: keep its graph, with fused layers run as their parts.
GAUSS_NEWTON_RECORDING = Recording(run_unfused)


class GaussNewtonMatrix:
    """Reads the loss's terms, stores J in a suitable form, and chooses a way to solve with G.

    Args:
        memory_limit: the most bytes for J, and again for a matrix that is formed from it.
        expected: for a likelihood that `graph.likelihoods` knows, take its Fisher information, and
            not its observed curvature.
        state: what the solvers keep from step to step. Without one, as for a verdict or a
            covariance, no low-rank or float32 approximation of the system is chosen.
        merge_above: if J would have more rows than this, merge the rows of each sample's outputs
            into one; see `graph.sample_rows`.
        assumptions: if they are deferred, the caller must verify them before it uses the matrix.

    Attributes:
        loss: the loss as its terms.
        model: J, r, g and the remainder.
        ridge: (n,), the curvature of weight decay and of penalties on the parameters themselves.
        explains_gradient: whether the loss's graph accounts for the closure's gradient.
        remainder_is_penalty: whether there are such penalties, and the remainder is their gradient.
        merged_outputs: the most rows that were merged into one, on any rank; 1 if none were.
        bounds_curvature: whether merging has replaced a softmax's curvature by an upper bound.
    """

    def __init__(
        self,
        objective: Objective,
        point: Point,
        memory_limit: float,
        expected: bool = False,
        state: SolverState | None = None,
        merge_above: float = math.inf,
        assumptions: Assumptions = NO_ASSUMPTIONS,
    ) -> None:
        self.objective = objective
        self.point = point
        ranks = objective.ranks
        tape = differentiable_tape(objective, point)
        objective.move_to(point)
        self.loss = read_loss(tape, point.x, expected, objective.traits.warn_once, assumptions)

        self._unmerged_terms, penalties = split_off_penalties(self.loss)
        terms, self.merged_outputs = self._merge_outputs(self._unmerged_terms, merge_above)
        self.bounds_curvature = self.merged_outputs > 1 and ranks.any(
            any(map(has_bounded_curvature, self._unmerged_terms))
        )
        self._autograd_jacobian = AutogradJacobian(objective, point, self.loss.graph, terms)

        has_penalties = bool(penalties) or objective.penalties.decay is not None
        has_other_remainder = self._has_remainder_besides_penalties(terms, tape, assumptions)
        has_remainder = has_penalties or has_other_remainder
        self.remainder_is_penalty = has_penalties and not has_other_remainder
        self.model = self._linearise(terms, has_remainder, memory_limit, assumptions)
        self.explains_gradient = check_graph_explains_gradient(objective, point, tape)

        self.ridge = ridge_of(objective, point, self.loss.graph, penalties)
        # The ridge as one number, if it is known to be the same in every coordinate.
        self._uniform_ridge = None
        if not ranks.any(bool(penalties)):
            self._uniform_ridge = objective.penalties.uniform_decay

        self._state = state or SolverState()
        self._system = choose_system(
            self.model, memory_limit, self._state, may_approximate=state is not None
        )
        self._residual_reader = None
        if self.loss.squares is not None:
            self._residual_reader = ResidualReader(self.loss, tape.roots, point.x)

    def _merge_outputs(self, terms: list[Term], merge_above: float) -> tuple[list[Term], int]:
        """The terms, merged if they have too many rows, and the most rows merged into one."""
        ranks = self.objective.ranks
        if merge_above == math.inf or not ranks.any(Terms(terms).rows > merge_above):
            return terms, 1
        merged_outputs = ranks.most(max(map(outputs_to_merge, terms), default=1))
        return [one_row_per_sample(term) for term in terms], merged_outputs

    def _has_remainder_besides_penalties(
        self, terms: list[Term], tape: Tape, assumptions: Assumptions
    ) -> bool:
        """Whether the gradient may hold anything but Jᵀr and that of the penalties."""
        if not self.loss.is_plain:  # The loss is more than a weighted sum of its terms.
            return True
        residuals_give_slopes = all(assumptions.holds(term.carries_slope) for term in terms)
        closure_may_edit_gradient = tape.handles_gradients
        return not residuals_give_slopes or closure_may_edit_gradient

    def _linearise(
        self, terms: list[Term], has_remainder: bool, memory_limit: float, assumptions: Assumptions
    ) -> Linearisation[Jacobian]:
        """J and r. J is stored if that is affordable, and else known by autograd's products."""
        objective = self.objective
        # The empty slice gives the result its dtype and device if there are no terms.
        residual = torch.cat([self.point.x[:0], *(term.residual.flatten() for term in terms)])
        # If g is Jᵀr for this rank's own rows, a stored J can be checked against it at no cost.
        residual_for_check = residual if not has_remainder and objective.ranks.count == 1 else None
        by_products = self._autograd_jacobian
        stored = store_jacobian(by_products, memory_limit, residual_for_check, assumptions)
        jacobian = stored or by_products
        return Linearisation(objective, jacobian, residual, self.point.gradient, has_remainder)

    @property
    def path(self) -> str:
        """How J is held and solved with, for `Result.curvature`."""
        jacobian = self.model.jacobian
        if not isinstance(jacobian, StoredJacobian):
            return "matrix-free"
        if self._system.is_iterative and not jacobian.sparse:
            return "matrix-free"
        return jacobian.path

    def product(self, vector: Tensor) -> Tensor:
        """Gv, as (n,)."""
        return self.model.product(vector).addcmul_(self.ridge, vector)

    def curvature_along(self, vector: Tensor) -> float:
        """vᵀGv, computed as a sum of squares and so without cancellation."""
        squares = self.objective.ranks.mean(self.model.jacobian.times(vector).square().sum())
        return float(squares + (self.ridge * vector) @ vector)

    def predicted_decrease(self, move: Tensor, image: Tensor | None = None) -> Reading:
        """The model's decrease −gᵀs − sᵀGs/2 for s = `move`. `image` is ±Js, if that is known."""
        if image is None:
            image = self.model.jacobian.times(move)
        squares = self.objective.ranks.mean(image @ image)
        # The change is (g + ridge∘s/2)ᵀs + ‖Js‖²/2.
        slope = torch.addcmul(self.point.gradient, self.ridge, move, value=0.5)
        change = torch.add(slope @ move, squares, alpha=0.5)
        return self.objective.reader.later(change, combine=operator.neg)

    @cached_property
    def typical_curvature(self) -> float:
        """The curvature along the gradient, gᵀGg/gᵀg, as a scale for the damping.

        If that is zero, it is the largest |gᵢ|, so that the step −g/curvature has entries up to 1.
        The gradient must not be zero.
        """
        direction = self.point.subgradient / self.point.grad_norm
        curvature = self.curvature_along(direction) / float(direction @ direction)
        return curvature or self.point.grad_norm

    def diagonal(self) -> Tensor:
        """G's diagonal, as (n,). Some systems give only an estimate of it."""
        without_ridge = self._system.diagonal()
        if without_ridge is None:
            return estimate_diagonal(self.product, self.point.x, self._state)
        return without_ridge + self.ridge

    def rough_diagonal(self) -> Tensor:
        """An estimate of JᵀJ's diagonal, far cheaper than `diagonal` where J is stored."""
        if self.objective.ranks.any(not isinstance(self.model.jacobian, StoredJacobian)):
            return (self.diagonal() - self.ridge).clamp_min_(0)
        return self.objective.ranks.mean(self.model.as_stored().jacobian.rough_squares())

    def free_coordinates(self) -> Tensor | None:
        """(n,), False where bounds are equal or descent would cross one. None without bounds."""
        box = self.objective.penalties.box
        if box is None:
            return None
        # The subgradient differs from the gradient only where a bound blocks the way down.
        return (self.point.subgradient == self.point.gradient) & (box.lower < box.upper)

    def solver(
        self, damping: Tensor | float, free: Tensor | None = None, rough: bool = False
    ) -> Solver | None:
        """Factor G + diag(damping). None if that needs more damping.

        Called without arguments, the solver gives the damped step for this point's gradient.

        Args:
            damping: (n,), or one number for every coordinate.
            free: a mask (n,) of the coordinates that may move. None stands for all.
            rough: two correct digits in the steps are enough.
        """
        system = self._system
        if (
            isinstance(system, KernelSystem)
            and free is None
            and self._uniform_ridge is not None
            and isinstance(damping, float)
        ):
            return system.factor_uniform(self._uniform_ridge + damping)
        return system.factor(self.ridge + damping, free, rough)

    @property
    def solves_by_neuron(self) -> bool:
        """Whether `solver_by_neuron` may be used. It then costs no more than a uniform damping."""
        is_direct = isinstance(self._system, KernelSystem | NormalSystem)
        has_bounds = self.objective.penalties.box is not None
        return is_direct and not has_bounds and self._uniform_ridge is not None

    def solver_by_neuron(self, damping: float, scale: Tensor) -> Solver | None:
        """As `solver`, for the damping λ·scale, with a scale (n,) from `jacobian.neurons`."""
        assert self._uniform_ridge is not None
        if isinstance(self._system, KernelSystem):
            return self._system.factor_by_neuron(self._uniform_ridge, damping, scale)
        return self.solver(damping * scale)

    def acceleration_gradient(self, velocity: Tensor) -> Tensor:
        """Jᵀr″, with r″ the residuals' second derivative along the velocity."""
        return self.model.transposed_product(self._autograd_jacobian.second_derivative(velocity))

    @property
    def is_sum_of_squares(self) -> bool:
        """Whether the loss is one on all ranks, so that a trial's residuals can be read."""
        return not self.objective.ranks.any(self._residual_reader is None)

    @property
    def merges_squares(self) -> bool:
        """Whether the loss is a sum of squares whose samples have had their outputs merged."""
        return self.merged_outputs > 1 and self.is_sum_of_squares

    def _residual_in(self, tape: Tape | None) -> Tensor | None:
        """The unmerged residuals of another call of the closure.

        None unless that call's loss is a sum of squares of the same form as this one, on all ranks.
        """
        residual = None
        if self._residual_reader is not None and tape is not None:
            residual = self._residual_reader(tape.called_on)
        return None if self.objective.ranks.any(residual is None) else residual

    def unmodelled_loss(self, tape: Tape | None) -> Reading | None:
        """The part of another call's loss that merged rows cannot model. None if it is unknown."""
        residual = self._residual_in(tape)
        if residual is None:
            return None
        loss = loss_across_errors(self._unmerged_terms, residual)
        return self.objective.reader.later(self.objective.ranks.mean(loss))

    def correction(
        self, solver: Solver, end: ForwardEvaluation, pull: Tensor, share: float
    ) -> Tensor | None:
        """The damped step (n,) from a trial point, with its residuals but this point's J.

        The outputs must not be merged. None if the trial's residuals cannot be read.

        Args:
            end: the trial.
            pull: (n,), the gradient of the damping term at the trial: damping∘(end.x − x).
            share: the share of the full damped step that is wanted. The correction then aims to
                remove only that share of this point's residuals and remainder.
        """
        residual = self._residual_in(end.tape)
        if residual is None:
            return None
        model = self.model
        gradient = pull
        # Another rank may have a remainder even if this one has none.
        if model.has_remainder or self.objective.ranks.count > 1:
            gradient = pull + self.ridge * (end.x - self.point.x) + share * model.remainder
        if share != 1:
            residual = residual - (1 - share) * model.residual
        if isinstance(solver, SubspaceSolver):
            # An iteration may need many corrections, so each takes the cheap step.
            return solver(gradient, residual, stays_in_basis=True)
        return solver(gradient, residual)

    def gain(self) -> float:
        """The decrease gᵀG⁻¹g/2 that the undamped step predicts; 0 if G cannot be factored."""
        epsilon = self.objective.epsilon
        free = self.free_coordinates()
        diagonal = self.diagonal()
        for roundings in NEGLIGIBLE_DAMPING_ROUNDINGS:
            damping = roundings * epsilon * torch.where(diagonal > 0, diagonal, 1)
            solver = self.solver(damping, free)
            if solver is not None:
                return -float(solver() @ self.point.subgradient) / 2
        return 0.0
