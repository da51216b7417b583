"""Products with the Hessian: from the closure's graph where that is sound, else from gradients."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Role
from torchsecond.graph.pullback import Pullback, batch_size, entries_of
from torchsecond.graph.squares import is_square
from torchsecond.linalg.vectors import identity_rows, largest, random_like
from torchsecond.objective.closure import Recording
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.objective.tape import Tape

Result = TypeVar("Result")


def _is_polynomial(node: nodes.Node) -> bool:
    """Whether its second derivative is only sums and products, with nothing for autograd to get wrong."""
    role = nodes.role(node)
    return role in nodes.ALWAYS_LINEAR | nodes.PRODUCTS | {Role.LEAF, Role.AFFINE} or is_square(
        node
    )


def hessian_recording(notes: dict[str, Any]) -> Recording | None:
    return None if notes.get("differences") else Recording()


class Hessian:
    """The Hessian at one point, weight decay included. `notes` remembers a fall back to differences.

    Without `notes`, the caller tests what it makes of the products, so there is no check and no warning.
    """

    def __init__(self, objective: Objective, point: Point, notes: dict[str, Any] | None) -> None:
        self.objective = objective
        self.point = point
        self._notes = notes
        self._pullback: Pullback | None = None
        self._batch, self._is_finite = 1, False
        if not (notes and notes.get("differences")):
            self._differentiate(objective.tape(point))

    @property
    def path(self) -> str:
        return "differences" if self._pullback is None else "autograd"

    @property
    def entries(self) -> int:
        """How many numbers a product writes, on the rank where they are most. It needs the graph."""
        return self.objective.ranks.most(entries_of(self._graph))

    @property
    def accuracy(self) -> float:
        """A generous bound on the relative error of the entries."""
        return self.objective.epsilon ** (1 / 3 if self._pullback is None else 1 / 2)

    def _differentiate(self, tape: Tape | None) -> None:
        objective, parameters, ranks, x = (
            self.objective,
            self.objective.parameters,
            self.objective.ranks,
            self.point.x,
        )
        if ranks.any(tape is None) or tape is None:
            return self._fall_back("a compiled backward pass can run only once")
        if ranks.any(not tape.roots):
            return self._fall_back("the closure writes .grad itself")
        objective.move_to(self.point)
        if (
            gradients := self._on_all_ranks(
                lambda: tape.gradients(parameters.tensors, create_graph=True)
            )
        ) is None:
            return None
        if objective.maximize:
            with torch.enable_grad():
                gradients = [None if gradient is None else -gradient for gradient in gradients]
        edits = ranks.any(tape.handles_gradients)
        if edits and not objective.gives_gradient(self.point, gradients):
            return self._fall_back("the closure or a hook changes .grad")
        self._pullback = Pullback(gradients, parameters.tensors)
        graph = list(nodes.walk(root.grad_fn for root in tape.roots))
        self._graph, self._batch = graph, ranks.least(batch_size(graph, x))
        self._kind = frozenset(map(type, graph))
        # A custom backward may be right at one point and wrong at the next, so there each point is checked.
        is_new = ("hessian", self._kind) not in objective.traits.findings and (
            edits or not all(map(_is_polynomial, graph))
        )
        if (
            self._notes is not None
            and ranks.any(is_new or any(map(nodes.is_custom, graph)))
            and objective.can_afford(3)
        ):
            self._check()
        return None

    def _on_all_ranks(self, action: Callable[[], Result]) -> Result | None:
        """The action's result; or, if autograd fails on any rank, None and a fall back on all."""
        try:
            result, fault = action(), ""
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError) and self._notes is not None:
                raise
            result, fault = None, str(error).splitlines()[0].rstrip(".")
        if self.objective.ranks.any(result is None):
            self._fall_back(fault or "they fail on another rank")
            return None
        return result

    def _check(self) -> None:
        """Compare a product with a difference of the closure's gradients, entry by entry."""
        objective, point = self.objective, self.point
        vector, other = (random_like(point.x, seed) * self._sizes for seed in (0, 1))
        claimed = self._products(vector)
        scale = claimed.abs() + self._products(other).abs()
        step = self._difference_step(vector)
        # A kink or a sharp bend within the difference spoils it, and then a shorter one differs.
        for length in (step, step / 30) if objective.can_afford(5) else (step,):
            if self._pullback is None:
                return
            measured, forward = self._differences(vector, length)
            rounding = (
                100
                * objective.epsilon
                * largest((point.gradient.abs() + scale) * self._sizes)
                / self._sizes
                / length
            )
            allowed = (
                10 * objective.epsilon ** (1 / 3) * (scale + measured.abs())
                + rounding
                + (forward - measured).abs()
            )
            if not ((claimed - measured).abs() > allowed).any():
                objective.traits.remember(("hessian", self._kind), True)
                return
        self._fall_back("they disagree with the closure's gradients")

    def _fall_back(self, reason: str) -> None:
        self._pullback = None
        if self._notes is None:
            return
        self.objective.recording = None
        self._notes["differences"] = True
        warnings.warn(
            f"Second derivatives from autograd are unusable here ({reason}). Using finite differences of "
            "gradients, at two closure calls for each Hessian-vector product.",
            stacklevel=2,
        )

    def product(self, vectors: Tensor) -> Tensor:
        """Hv for a vector, or for each row of a matrix."""
        self.objective.products += 1 if vectors.ndim == 1 else len(vectors)
        return self._products(vectors)

    def _products(self, vectors: Tensor) -> Tensor:
        objective, parameters = self.objective, self.objective.parameters
        if (pullback := self._pullback) is not None:
            objective.move_to(self.point)
            if (
                parts := self._on_all_ranks(lambda: pullback(parameters.split(vectors)))
            ) is not None:
                images, decay = (
                    objective.ranks.mean(parameters.flatten(parts, vectors.shape[:-1])),
                    objective.penalties.decay,
                )
                # A NaN in autograd's formulas, such as 0·∞, shows in any product, so the first is enough.
                self._is_finite = self._is_finite or bool(images.isfinite().all())
                if self._is_finite:
                    return images if decay is None else images.addcmul_(vectors, decay)
                self._fall_back("they are NaN or infinite")
        return (
            self._difference(vectors)
            if vectors.ndim == 1
            else torch.stack([*map(self._difference, vectors)])
        )

    @cached_property
    def _sizes(self) -> Tensor:
        """How far each coordinate can be said to reach. One at zero gets what the gradient can register."""
        sizes = self.point.x.abs()
        return torch.where(sizes > 0, sizes + 0.1 * sizes.mean().clamp_max(1), 0.1)

    def _difference_step(self, vector: Tensor) -> float:
        return self.objective.epsilon ** (1 / 3) / (largest(vector / self._sizes) or 1.0)

    def _difference(self, vector: Tensor) -> Tensor:
        return self._differences(vector, self._difference_step(vector))[0]

    def _differences(self, vector: Tensor, step: float) -> tuple[Tensor, Tensor]:
        """The central difference of gradients, and the forward one."""
        for _ in range(4):
            ahead, behind = (
                self.objective.evaluate(self.point.x + h * vector, record=False)
                for h in (step, -step)
            )
            if ahead.finite and behind.finite:
                return (ahead.gradient - behind.gradient) / (2 * step), (
                    ahead.gradient - self.point.gradient
                ) / step
            step /= 32
        return (torch.full_like(vector, math.nan),) * 2

    def _batches_agree(self) -> bool:
        """Whether a batch of products is the single ones, which torch does not ensure for every operation."""
        traits, key = self.objective.traits, ("batches", self._kind)
        if self.objective.ranks.any(key not in traits.findings):
            vectors = random_like(self.point.x.expand(2, -1), 0) * self._sizes
            together, singly = self._products(vectors), torch.stack([*map(self._products, vectors)])
            traits.remember(
                key,
                not (
                    (together - singly).abs()
                    > self.objective.agreement * singly.abs().sum(0)
                    + self.objective.epsilon * singly.abs().max()
                ).any(),
            )
        if not traits.findings[key] and self._notes is not None:
            traits.warn_once(
                "batches",
                "Batched second derivatives from autograd are wrong here. Taking them one by one.",
            )
        return traits.findings[key]

    @cached_property
    def _sound_batch(self) -> int:
        # A few single products cost less than the check on a batch.
        return (
            self._batch
            if self._pullback is not None and len(self.point.x) > 4 and self._batches_agree()
            else 1
        )

    def _row_blocks(self) -> Iterator[tuple[int, Tensor]]:
        x, batch = self.point.x, self._sound_batch
        for start in range(0, len(x), batch):
            yield start, self.product(identity_rows(start, start + batch, len(x), x))

    def products(self, vectors: Tensor) -> Tensor:
        """As `product`, for any number of rows."""
        return torch.cat([*map(self.product, vectors.split(self._sound_batch))])

    def dense(self) -> Tensor:
        matrix = self.point.x.new_empty(2 * self.point.x.shape)
        for start, block in self._row_blocks():
            matrix[start : start + len(block)] = block
        return torch.lerp(matrix, matrix.mT, 0.5)

    def diagonal(self) -> Tensor:
        return torch.cat([block.diagonal(start).clone() for start, block in self._row_blocks()])
