"""Products with the Hessian H of the objective at one point.

The first choice is double backward: the gradient is computed again from the closure's graph, with a
graph of its own, and a backward pass through that gives Hv. Finite differences of gradients take
over if any of these holds:

- There is no graph to differentiate, or the closure changes `.grad` after the backward pass.
- Autograd raises an error, or gives a product that is not finite.
- A product disagrees with a finite difference. That is checked once for each set of node types in
  the graph, and at every point if the graph has a custom function.

With several processes ("ranks"), H is the mean of theirs, and they all change over together.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from torchsecond.curvature.gradient_differences import GradientDifferences
from torchsecond.graph import nodes
from torchsecond.graph.nodes import Role
from torchsecond.graph.pullback import Pullback, batch_size, entries_of
from torchsecond.graph.squares import is_square
from torchsecond.linalg.rounding import (
    AUTOGRAD_HESSIAN_EPSILON_POWER,
    DIFFERENCED_HESSIAN_EPSILON_POWER,
    HESSIAN_CHECK_GRADIENT_ROUNDINGS,
)
from torchsecond.linalg.vectors import identity_rows, largest, random_like
from torchsecond.objective.closure import Recording
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.objective.tape import Tape

Value = TypeVar("Value")

# The entry of a method's memory that is True once autograd has failed. Checkpoints hold it.
_USES_DIFFERENCES = "differences"

# The check allows this many times the error bound of a difference. A false alarm would slow the
# whole run, whereas a wrong second derivative is usually wrong by a large share.
_CHECK_MARGIN = 10
# A kink or a sharp bend within the step spoils a difference. So a failed check is repeated with a
# step this many times shorter.
_RECHECK_STEP_DIVISOR = 30
# The closure calls that must be left in the budget: two for each difference, and one for a step.
_CALLS_TO_CHECK = 3
_CALLS_TO_CHECK_TWICE = 5

# Checking a batch of products costs four products. A matrix of this size costs no more row by row.
_MAX_SIZE_WITHOUT_BATCHES = 4

_POLYNOMIAL_ROLES = nodes.ALWAYS_LINEAR | nodes.PRODUCTS | {Role.LEAF, Role.AFFINE}


def _is_polynomial(node: nodes.Node) -> bool:
    """Whether its second derivative is only sums and products, which need no check."""
    return nodes.role(node) in _POLYNOMIAL_ROLES or is_square(node)


def hessian_recording(notes: dict[str, object]) -> Recording | None:
    """How to run the closure for a `Hessian` with these notes. None if no graph need be kept."""
    return None if notes.get(_USES_DIFFERENCES) else Recording()


class Hessian:
    """The Hessian at one point, weight decay included.

    Args:
        notes: the method's `Memory.of_optimizer`, which records a change to finite differences.
            The convergence test passes None, as it checks its conclusions against the loss itself.
            Then autograd's products are not compared with differences, and a change is neither
            warned of nor recorded.
    """

    def __init__(self, objective: Objective, point: Point, notes: dict[str, object] | None) -> None:
        self.objective = objective
        self.point = point
        self._notes = notes
        # The backward pass through the gradient's graph. None while differences are used.
        self._pullback: Pullback | None = None
        self._graph: list[nodes.Node] = []
        self._node_types: frozenset[type] = frozenset()
        self._max_batch_size = 1
        self._has_finite_product = False
        if notes is None or not notes.get(_USES_DIFFERENCES):
            self._prepare_autograd(objective.tape(point))

    @property
    def path(self) -> str:
        """How the products are made, for `Result.curvature`."""
        return "differences" if self._pullback is None else "autograd"

    @property
    def entries(self) -> int:
        """How many numbers a backward pass writes, at most on any rank, if autograd is in use."""
        return self.objective.ranks.most(entries_of(self._graph))

    @property
    def accuracy(self) -> float:
        """A generous bound on the relative error of H's entries."""
        if self._pullback is None:
            return self.objective.epsilon**DIFFERENCED_HESSIAN_EPSILON_POWER
        return self.objective.epsilon**AUTOGRAD_HESSIAN_EPSILON_POWER

    def product(self, vectors: Tensor) -> Tensor:
        """Hv for a vector (n,), or for each row of one batch (count, n)."""
        self.objective.products += 1 if vectors.ndim == 1 else len(vectors)
        return self._uncounted_product(vectors)

    def products(self, vectors: Tensor) -> Tensor:
        """Hv for each row of (count, n), in as many batches as that takes."""
        return torch.cat([self.product(batch) for batch in vectors.split(self._batch_size)])

    def dense(self) -> Tensor:
        """H as (n, n), made exactly symmetric. It takes n products."""
        size = len(self.point.x)
        matrix = self.point.x.new_empty(size, size)
        for start, block in self._row_blocks():
            matrix[start : start + len(block)] = block
        return torch.lerp(matrix, matrix.mT, 0.5)

    def diagonal(self) -> Tensor:
        """H's diagonal as (n,). It takes n products, but does not hold H."""
        # A view would keep its whole block alive, so each piece is cloned.
        return torch.cat([block.diagonal(start).clone() for start, block in self._row_blocks()])

    def _row_blocks(self) -> Iterator[tuple[int, Tensor]]:
        """Consecutive blocks of H's rows, each with the index of its first row."""
        x = self.point.x
        batch = self._batch_size
        for start in range(0, len(x), batch):
            yield start, self.product(identity_rows(start, start + batch, len(x), x))

    @cached_property
    def _differences(self) -> GradientDifferences:
        return GradientDifferences(self.objective, self.point)

    def _uncounted_product(self, vectors: Tensor) -> Tensor:
        if self._pullback is not None:
            images = self._autograd_product(self._pullback, vectors)
            if images is not None:
                return images
        if vectors.ndim == 1:
            return self._differences.product(vectors)
        return torch.stack([self._differences.product(vector) for vector in vectors])

    def _autograd_product(self, pullback: Pullback, vectors: Tensor) -> Tensor | None:
        """The products; or None, after a change to finite differences."""
        objective = self.objective
        parameters = objective.parameters
        objective.move_to(self.point)
        parts = self._try_autograd(lambda: pullback(parameters.split(vectors)))
        if parts is None:
            return None
        images = objective.ranks.mean(parameters.flatten(parts, vectors.shape[:-1]))
        # A NaN from autograd's formulas, such as 0·∞, shows in any product. So only the first is
        # tested, which saves a wait for the device in each of the others.
        if not self._has_finite_product and not images.isfinite().all():
            self._use_differences("they are NaN or infinite")
            return None
        self._has_finite_product = True
        decay = objective.penalties.decay
        if decay is not None:
            images.addcmul_(vectors, decay)
        return images

    def _prepare_autograd(self, tape: Tape | None) -> None:
        """Set up double backward and check it, or else change to finite differences."""
        objective = self.objective
        ranks = objective.ranks
        if ranks.any(tape is None) or tape is None:  # The second test is for the type checker.
            self._use_differences("a compiled backward pass can run only once")
            return
        if ranks.any(not tape.roots):
            self._use_differences("the closure writes .grad itself")
            return
        gradients = self._differentiable_gradients(tape)
        if gradients is None:
            return
        may_edit_gradients = ranks.any(tape.handles_gradients)
        if may_edit_gradients and not objective.matches_closure_gradient(self.point, gradients):
            self._use_differences("the closure or a hook changes .grad")
            return

        self._pullback = Pullback(gradients, objective.parameters.tensors)
        self._graph = list(nodes.walk(root.grad_fn for root in tape.roots))
        self._max_batch_size = ranks.least(batch_size(self._graph, self.point.x))
        self._node_types = frozenset(map(type, self._graph))
        if self._notes is None:
            return
        needs_check = ranks.any(self._needs_check(may_edit_gradients))
        if needs_check and objective.can_afford(_CALLS_TO_CHECK):
            self._check_against_differences()

    def _differentiable_gradients(self, tape: Tape) -> Sequence[Tensor | None] | None:
        """Each parameter's gradient with a graph; or None, after a change to differences."""
        objective = self.objective
        tensors = objective.parameters.tensors
        objective.move_to(self.point)
        gradients = self._try_autograd(lambda: tape.gradients(tensors, create_graph=True))
        if gradients is None or not objective.maximize:
            return gradients
        with torch.enable_grad():
            return [None if gradient is None else -gradient for gradient in gradients]

    def _try_autograd(self, action: Callable[[], Value]) -> Value | None:
        """The action's result. If it fails on any rank, None and a change to differences on all."""
        result = None
        reason = "they fail on another rank"
        try:
            result = action()
        except RuntimeError as error:
            # A lack of memory says nothing about the graph, so it must not be recorded as a fault.
            if isinstance(error, torch.OutOfMemoryError) and self._notes is not None:
                raise
            first_line, _, _ = str(error).partition("\n")
            reason = first_line.rstrip(".") or type(error).__name__
        if self.objective.ranks.any(result is None):
            self._use_differences(reason)
            return None
        return result

    def _use_differences(self, reason: str) -> None:
        """Give up autograd: at this point, and with `notes` at all later ones."""
        self._pullback = None
        if self._notes is None:
            return
        self.objective.recording = None
        self._notes[_USES_DIFFERENCES] = True
        warnings.warn(
            f"Second derivatives from autograd are unusable here ({reason}). Using finite "
            "differences of gradients, at two closure calls for each Hessian-vector product.",
            stacklevel=2,
        )

    def _needs_check(self, may_edit_gradients: bool) -> bool:
        """Whether this rank's products should be compared with a finite difference."""
        # A custom backward may be right at one point and wrong at the next.
        if any(map(nodes.is_custom, self._graph)):
            return True
        if ("hessian", self._node_types) in self.objective.traits.findings:
            return False
        return may_edit_gradients or not all(map(_is_polynomial, self._graph))

    def _check_against_differences(self) -> None:
        """Compare a random product with a difference, and give up autograd if they disagree."""
        objective = self.objective
        differences = self._differences
        vector = random_like(self.point.x, 0) * differences.sizes
        other_vector = random_like(self.point.x, 1) * differences.sizes
        product = self._uncounted_product(vector)
        # An entry of one product may be small by chance, so a second helps to gauge its scale.
        scale = product.abs() + self._uncounted_product(other_vector).abs()

        steps = [differences.step_along(vector)]
        if objective.can_afford(_CALLS_TO_CHECK_TWICE):
            steps.append(steps[0] / _RECHECK_STEP_DIVISOR)
        if self._pullback is None:  # One of the two products has failed.
            return
        for step in steps:
            if self._agrees_with_difference(vector, product, scale, step):
                objective.traits.remember(("hessian", self._node_types), True)
                return
        self._use_differences("they disagree with the closure's gradients")

    def _agrees_with_difference(
        self, vector: Tensor, product: Tensor, scale: Tensor, step: float
    ) -> bool:
        """Whether each entry of autograd's product is within the error of a central difference.

        That error has three parts: a share of the entry's size, the gradients' rounding divided by
        the step, and the truncation, for which the gap to the forward difference stands.

        Args:
            vector: v, as (n,).
            product: autograd's Hv, as (n,).
            scale: (n,), the typical size of each entry of such a product.
            step: the h of the difference.
        """
        epsilon = self.objective.epsilon
        sizes = self._differences.sizes
        central, forward = self._differences.quotients(vector, step)
        # Multiplied by the sizes, the gradient's entries are all in the units of the loss.
        loss_scale = largest((self.point.gradient.abs() + scale) * sizes)
        rounding = HESSIAN_CHECK_GRADIENT_ROUNDINGS * epsilon * loss_scale / sizes / step
        tolerance = _CHECK_MARGIN * epsilon**DIFFERENCED_HESSIAN_EPSILON_POWER
        allowed = tolerance * (scale + central.abs()) + rounding + (forward - central).abs()
        # Written so that a difference which is NaN, and so shows nothing, counts as agreement.
        return not ((product - central).abs() > allowed).any()

    @cached_property
    def _batch_size(self) -> int:
        """How many products to make at once."""
        if self._pullback is None or len(self.point.x) <= _MAX_SIZE_WITHOUT_BATCHES:
            return 1
        traits = self.objective.traits
        key = ("batches", self._node_types)
        if self.objective.ranks.any(key not in traits.findings):
            traits.remember(key, self._batch_matches_single_products())
        if traits.findings[key]:
            return self._max_batch_size
        if self._notes is not None:
            traits.warn_once(
                "batches",
                "Batched second derivatives from autograd are wrong here. Taking them one by one.",
            )
        return 1

    def _batch_matches_single_products(self) -> bool:
        """Test a batch of two. torch does not ensure that every operation batches correctly."""
        objective = self.objective
        vectors = random_like(self.point.x.expand(2, -1), 0) * self._differences.sizes
        batched = self._uncounted_product(vectors)
        single = torch.stack([self._uncounted_product(vector) for vector in vectors])
        errors = (batched - single).abs()
        allowed = objective.agreement * single.abs().sum(0) + objective.epsilon * single.abs().max()
        return not (errors > allowed).any()
