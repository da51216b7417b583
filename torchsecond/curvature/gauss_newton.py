"""The Gauss-Newton matrix JᵀJ + diag(penalties) at one point."""

import math
import operator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsecond.curvature.diagonal import estimate_diagonal
from torchsecond.curvature.systems.choice import choose_system
from torchsecond.curvature.systems.kernel import KernelSystem
from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.curvature.systems.state import SolverState
from torchsecond.graph.loss_reader import Loss, read_loss
from torchsecond.graph.residual_reader import ResidualReader
from torchsecond.graph.sample_rows import loss_across_errors, one_row_per_sample, outputs_to_merge
from torchsecond.graph.terms import Term, Terms
from torchsecond.graph.unfused import run_unfused
from torchsecond.jacobian.choice import store_jacobian
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.vectors import random_like
from torchsecond.objective.closure import Recording
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Glance, Point
from torchsecond.objective.readings import NO_ASSUMPTIONS, Assumptions, Reading
from torchsecond.objective.tape import Tape

GAUSS_NEWTON_RECORDING = Recording(run_unfused)


def _split_off_penalties(loss: Loss) -> tuple[list[Term], list[Term]]:
    """The terms that become rows of J, and those on the parameters themselves."""
    terms, penalties = [], []
    for term in loss.terms:
        for piece in term.pieces(loss.graph):
            if piece.is_penalty(loss.graph):
                penalties.append(piece)
            else:
                terms.append(piece)
    return terms, penalties


class GaussNewtonMatrix:
    """Joins the loss's terms, a form of J, and a way to solve with it.

    Args:
        expected: take a named likelihood's Fisher information.
        state: kept from step to step. Without one, as for a verdict or a covariance, no solve is approximate.
        merge_above: with more rows than this, a sample with many outputs gets just one; see `graph.sample_rows`.
        assumptions: if they are deferred, the caller must verify them before it uses the matrix.

    Attributes:
        ridge: the curvature of penalties on the parameters themselves.
        is_whole: whether the loss's graph accounts for the closure's gradient.
        remainder_is_penalty: whether the gradient is Jᵀr plus that of those penalties, and no more.
        merged_outputs: the most rows that were merged into one, on any rank.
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
        tape = objective.tape(point)
        if (
            tape is None
            or not tape.roots
            or not all(tensor.requires_grad for tensor in tape.parameters)
        ):
            raise ValueError(
                "Gauss-Newton curvature is read from the loss's autograd graph, but this closure writes .grad "
                "some other way. Call loss.backward(), or use Newton, HessianFree or LBFGS."
            )
        objective.move_to(point)
        self.loss = read_loss(tape, point.x, expected, objective.traits.warn_once, assumptions)
        graph = self.loss.graph

        terms, penalties = _split_off_penalties(self.loss)
        self._unmerged_terms = terms
        self.merged_outputs = 1
        if merge_above < math.inf and ranks.any(Terms(terms).rows > merge_above):
            self.merged_outputs = ranks.most(max(map(outputs_to_merge, terms), default=1))
            terms = [one_row_per_sample(term) for term in terms]
        self._exact = AutogradJacobian(objective, point, graph, terms)
        residual = torch.cat([point.x[:0], *(term.residual.flatten() for term in terms)])

        has_penalties = bool(penalties) or objective.penalties.decay is not None
        terms_carry_slope = self.loss.is_plain and all(
            assumptions.holds(term.carries_slope) for term in terms
        )
        has_remainder = has_penalties or not terms_carry_slope or tape.handles_gradients
        self.remainder_is_penalty = (
            has_penalties and terms_carry_slope and not tape.handles_gradients
        )
        gives_gradient = not has_remainder and ranks.count == 1
        stored = store_jacobian(
            self._exact, memory_limit, residual if gives_gradient else None, assumptions
        )
        jacobian = stored or self._exact

        self.is_whole = not ranks.any(tape.handles_gradients) or self._matches_closure(tape)
        self.ridge = self._curvature_of(penalties)
        self._uniform_ridge = (
            None if ranks.any(bool(penalties)) else objective.penalties.uniform_decay
        )
        self.model: Linearisation[Any] = Linearisation(
            objective, jacobian, residual, point.gradient, has_remainder
        )
        self._state = state or SolverState()
        self._system = choose_system(
            self.model, memory_limit, self._state, may_approximate=state is not None
        )
        self._read_residual = None
        if self.loss.squares is not None:
            self._read_residual = ResidualReader(self.loss, tape.roots, point.x)

    def _curvature_of(self, penalties: list[Term]) -> Tensor:
        """The diagonal that these terms and the weight decay add."""
        ridge = torch.zeros_like(self.point.x)
        for term in penalties:
            jacobian = AutogradJacobian(self.objective, self.point, self.loss.graph, [term])
            ridge += jacobian.transposed(term.root.flatten()).abs()
        ridge = self.objective.ranks.mean(ridge)
        decay = self.objective.penalties.decay
        return ridge if decay is None else ridge + decay

    @property
    def path(self) -> str:
        """How J is held and solved with, for `Result.curvature`."""
        jacobian = self.model.jacobian
        if isinstance(jacobian, StoredJacobian) and (
            jacobian.sparse or not self._system.is_iterative
        ):
            return jacobian.path
        return "matrix-free"

    def _matches_closure(self, tape: Tape) -> bool:
        objective = self.objective
        if objective.ranks.count > 1 or objective.gives_gradient(
            self.point, tape.gradients(objective.parameters.tensors)
        ):
            return True
        objective.traits.warn_once(
            "edited",
            "The closure or a hook changes .grad, and Gauss-Newton curvature, which is read from the loss's graph, "
            "knows nothing of that change. Steps follow the changed gradient, but may be poor. Put any penalty in "
            "the loss or in weight_decay, and do not clip gradients.",
        )
        return False

    def product(self, vector: Tensor) -> Tensor:
        return self.model.product(vector).addcmul_(self.ridge, vector)

    def curvature_along(self, vector: Tensor) -> float:
        """vᵀGv, as a sum of squares and so without cancellation."""
        squares = self.objective.ranks.mean(self.model.jacobian.times(vector).square().sum())
        return float(squares + (self.ridge * vector) @ vector)

    def predicted_decrease(self, move: Tensor, image: Tensor | None = None) -> Reading:
        """−gᵀm − mᵀGm/2 for the move m. `image` is ±Jm, if that is known."""
        if image is None:
            image = self.model.jacobian.times(move)
        squares = self.objective.ranks.mean(image @ image)
        mean_gradient = torch.addcmul(self.point.gradient, self.ridge, move, value=0.5)
        return self.objective.reader.later(
            torch.add(mean_gradient @ move, squares, alpha=0.5), combine=operator.neg
        )

    @cached_property
    def typical_curvature(self) -> float:
        """The Rayleigh quotient of the gradient; or, where that is zero, what would give a unit step."""
        direction = self.point.subgradient / self.point.grad_norm
        return (
            self.curvature_along(direction) / float(direction @ direction) or self.point.grad_norm
        )

    def diagonal(self) -> Tensor:
        known = self._system.diagonal()
        return (
            estimate_diagonal(self.product, self.point.x, self._state)
            if known is None
            else known + self.ridge
        )

    def rough_diagonal(self) -> Tensor:
        """Near that of JᵀJ, and far cheaper than `diagonal` where J is stored."""
        jacobian = self.model.jacobian
        if self.objective.ranks.any(not isinstance(jacobian, StoredJacobian)):
            return (self.diagonal() - self.ridge).clamp_min_(0)
        return self.objective.ranks.mean(jacobian.rough_squares())

    def free_coordinates(self) -> Tensor | None:
        """Those that are neither fixed nor pressed against a bound. None if there are no bounds."""
        box = self.objective.penalties.box
        if box is None:
            return None
        return (self.point.subgradient == self.point.gradient) & (box.lower < box.upper)

    def solver(
        self, damping: Tensor | float, free: Tensor | None = None, rough: bool = False
    ) -> Solver | None:
        """Factor G + diag(damping) on the `free` coordinates. None if it needs more damping.

        A number stands for the same damping in every coordinate. With `rough`, two digits of the solutions are enough.
        """
        system = self._system
        ridge = self._uniform_ridge
        if (
            isinstance(system, KernelSystem)
            and free is None
            and ridge is not None
            and isinstance(damping, float)
        ):
            return system.factor_uniform(ridge + damping)
        return system.factor(self.ridge + damping, free, rough)

    def step_from(
        self, solver: Solver, offset: Tensor, image: Tensor, remainder_share: float
    ) -> Tensor:
        """The damped step that this point's model takes from x + offset.

        Args:
            image: J times the offset.
            remainder_share: a factor on the part of the gradient that is not Jᵀr.
        """
        model = self.model
        rows = model.residual + image
        if not self.objective.ranks.any(model.has_remainder):
            return solver(None, rows)
        return solver(remainder_share * model.remainder + self.ridge * offset, rows)

    def mean_leverage(self, solver: Solver, seed: int) -> Reading:
        """Hutchinson's estimate of the share of a random residual that the damped step would fit."""
        probe = random_like(self.model.residual, seed).sign_()
        image = self.model.jacobian.times(solver(None, probe))
        fitted, total = self.objective.ranks.mean(torch.stack([-probe @ image, probe @ probe]))
        return self.objective.reader.later((fitted / total).nan_to_num(0).clamp(0, 1))

    def acceleration_gradient(self, velocity: Tensor) -> Tensor:
        """Jᵀr″, with r″ the residuals' second derivative along the velocity."""
        return self.model.pull(self._exact.second_derivative(velocity))

    @property
    def has_plain_residuals(self) -> bool:
        return self.merged_outputs == 1 and not self.objective.ranks.any(
            self._read_residual is None
        )

    def _residual_in(self, tape: Tape | None) -> Tensor | None:
        """Of another call, unmerged. None unless the loss is a sum of squares with the same form, on all ranks."""
        residual = self._read_residual(tape.called_on) if self._read_residual and tape else None
        return None if self.objective.ranks.any(residual is None) else residual

    def unmodelled_loss(self, tape: Tape | None) -> Reading | None:
        """The part of another call's loss that merging the outputs hides from the model. None if that is not known."""
        residual = self._residual_in(tape)
        if residual is None:
            return None
        loss = loss_across_errors(self._unmerged_terms, residual)
        return self.objective.reader.later(self.objective.ranks.mean(loss))

    def correction(self, solver: Solver, end: Glance, pull: Tensor, share: float) -> Tensor | None:
        """The step from `end` that this point's J gives with the residuals there. None if their graph has another form.

        Args:
            pull: the damping's own gradient at `end`.
            share: of the damped step that is to be taken.
        """
        residual = self._residual_in(end.tape)
        if residual is None:
            return None
        if self.model.has_remainder or self.objective.ranks.count > 1:
            pull = pull + self.ridge * (end.x - self.point.x) + share * self.model.remainder
        return solver(
            pull, residual if share == 1 else residual - (1 - share) * self.model.residual
        )

    def gain(self) -> float:
        """What a step with next to no damping should take off the loss."""
        point, epsilon = self.point, self.objective.epsilon
        free = self.free_coordinates()
        diagonal = self.diagonal()
        for share in (1, 100, 10_000):
            if solver := self.solver(
                share * epsilon * torch.where(diagonal > 0, diagonal, 1), free
            ):
                return -float(solver() @ point.subgradient) / 2
        return 0.0
