"""Products with the Hessian: from the closure's graph where that is sound, else from gradients."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.pullback import Pullback, batch_size
from torchsecond.linalg.vectors import identity_rows, largest, norm, random_like
from torchsecond.objective.closure import Recording
from torchsecond.objective.objective import Objective, Point
from torchsecond.objective.tape import Tape


def hessian_recording(notes: dict[str, Any]) -> Recording | None:
    return None if notes.get("differences") else Recording()


class Hessian:
    """The Hessian at one point, weight decay included. `notes` remembers a fall back to differences."""

    def __init__(self, objective: Objective, point: Point, notes: dict[str, Any]) -> None:
        self.objective = objective
        self.point = point
        self._notes = notes
        self._pullback: Pullback | None = None
        self._batch = 1
        if not notes.get("differences"):
            self._differentiate(objective.tape(point))

    @property
    def path(self) -> str:
        return "differences" if self._pullback is None else "autograd"

    @property
    def accuracy(self) -> float:
        """A generous bound on the relative error of the entries."""
        return self.objective.epsilon ** (1 / 3 if self._pullback is None else 1 / 2)

    def _differentiate(self, tape: Tape | None) -> None:
        parameters, ranks, x = self.objective.parameters, self.objective.ranks, self.point.x
        if ranks.any(tape is None, x) or tape is None:
            return self._fall_back("a compiled backward pass can run only once")
        if ranks.any(tape.edited or not tape.roots, x):
            return self._fall_back("the closure writes .grad itself")
        self.objective.move_to(self.point)
        try:
            gradients = tape.gradients(parameters.tensors, create_graph=True)
        except RuntimeError as error:
            return self._fall_back_from(error)
        self._pullback = Pullback(gradients, parameters.tensors)
        graph = list(nodes.walk(root.grad_fn for root in tape.roots))
        self._batch = batch_size(graph, parameters.size)
        # A custom backward may be right at one point and wrong at the next, so each point is checked.
        if ranks.any(any(map(nodes.is_custom, graph)), x):
            vector = random_like(x, 0)
            claimed = self._products(vector)
            if self._pullback is not None and not self._agrees(claimed, self._difference(vector), vector):
                self._fall_back("a custom autograd Function gives wrong ones")
        return None

    def _agrees(self, claimed: Tensor, measured: Tensor, vector: Tensor) -> bool:
        epsilon, decay = self.objective.epsilon, self.objective.penalties.decay
        size = norm(measured if decay is None else measured - decay * vector)
        rounding = 10 * epsilon * norm(self.point.gradient) / self._difference_step(vector)
        return norm(claimed - measured) <= 2 * epsilon ** (1 / 3) * size + rounding

    def _fall_back_from(self, error: RuntimeError) -> None:
        if isinstance(error, torch.OutOfMemoryError):
            raise error
        self._fall_back(str(error).splitlines()[0].rstrip("."))

    def _fall_back(self, reason: str) -> None:
        self._pullback = self.objective.recording = None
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
        if self._pullback is not None:
            objective.move_to(self.point)
            try:
                images = parameters.flatten(self._pullback(parameters.split(vectors)), vectors.shape[:-1])
            except RuntimeError as error:
                self._fall_back_from(error)
            else:
                images, decay = objective.ranks.mean(images), objective.penalties.decay
                return images if decay is None else images.addcmul_(vectors, decay)
        return self._difference(vectors) if vectors.ndim == 1 else torch.stack([*map(self._difference, vectors)])

    def _difference_step(self, vector: Tensor) -> float:
        # The floor gives a coordinate at zero a step that the gradient can register.
        relative = largest(vector / (self.point.x.abs() + 0.1))
        return self.objective.epsilon ** (1 / 3) / (relative or 1.0)

    def _difference(self, vector: Tensor) -> Tensor:
        step = self._difference_step(vector)
        for _ in range(4):
            ahead, behind = (self.objective.evaluate(self.point.x + h * vector, record=False) for h in (step, -step))
            if ahead.finite and behind.finite:
                return (ahead.gradient - behind.gradient) / (2 * step)
            step /= 32
        return torch.full_like(vector, math.nan)

    def _row_blocks(self) -> Iterator[tuple[int, Tensor]]:
        x = self.point.x
        for start in range(0, len(x), self._batch):
            yield start, self.product(identity_rows(start, start + self._batch, len(x), x))

    def dense(self) -> Tensor:
        matrix = self.point.x.new_empty(2 * self.point.x.shape)
        for start, block in self._row_blocks():
            matrix[start : start + len(block)] = block
        return torch.lerp(matrix, matrix.mT, 0.5)

    def diagonal(self) -> Tensor:
        return torch.cat([block.diagonal(start).clone() for start, block in self._row_blocks()])
