"""The direction in which each problem of a batch searches next: by BFGS, L-BFGS or Newton's method.

The two quasi-Newton methods keep an estimate B of each inverse Hessian. They learn from *pairs*: a
move s, and the change y that it made in the gradient, with ρ = 1/sᵀy. A problem that has no new
pair is given s = y = 0 and ρ = 0, which leaves its B as it is.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsecond.batch.systems import dot, times
from torchsecond.minima.hessians import QuadraticModels
from torchsecond.minima.problems import Point, Problems

# The first step changes no variable by more than this share of the largest, or of 1 if that is more.
_FIRST_STEP_SHARE = 0.25
# The first pair meets mostly the highest curvature, and BFGS mends too large a B faster than too small.
_FIRST_BOLDNESS = 1.0


class Pair(NamedTuple):
    move: Tensor
    change: Tensor
    rho: Tensor


class Direction(NamedTuple):
    vector: Tensor
    """(problems, P)."""
    promise: Tensor
    """(problems,): about what a whole step along it should take off the loss."""


class Directions(Protocol):
    """`memory` is a record with a row for each problem."""

    def entries(self, size: int) -> int:
        """About how many numbers it holds for a problem in this many variables."""

    def first_memory(self, problems: Problems, point: Point) -> Any: ...

    def learn(self, memory: Any, pair: Pair) -> Any:
        """The memory with the pair. It may be changed in place."""

    def direction(self, problems: Problems, point: Point, memory: Any) -> Direction: ...


def _first_scale(problems: Problems, point: Point) -> Tensor:
    """The factor on the gradient that gives the first step."""
    length = _FIRST_STEP_SHARE * point.x.abs().amax(1).clamp_min(1)
    return (length / problems.free_gradient(point).abs().amax(1)).nan_to_num(0, 0, 0)


def _scale_of(pair: Pair) -> Tensor:
    """sᵀy/yᵀy, the inverse of a typical curvature along the move."""
    return 1 / dot(pair.rho[:, None] * pair.change, pair.change)


def _along(vector: Tensor, gradient: Tensor) -> Direction:
    return Direction(vector, -dot(gradient, vector) / 2)


class _DenseMemory(NamedTuple):
    """B = scale·I + updates. Kept apart, the scale can be set without a pass over the matrix."""

    scale: Tensor
    updates: Tensor
    has_pair: Tensor


class Bfgs:
    def entries(self, size: int) -> int:
        return size * size

    def first_memory(self, problems: Problems, point: Point) -> _DenseMemory:
        count, size = point.x.shape
        has_pair = torch.zeros_like(point.loss, dtype=torch.bool)
        return _DenseMemory(
            _first_scale(problems, point), point.x.new_zeros(count, size, size), has_pair
        )

    def learn(self, memory: _DenseMemory, pair: Pair) -> _DenseMemory:
        """B ← B + a·sᵀ + s·aᵀ, where a = ρ(1 + ρ·yᵀBy)·s/2 − ρ·By."""
        move, change, rho = pair
        is_pair = rho > 0
        is_first = is_pair & ~memory.has_pair
        scale = torch.where(is_first, _FIRST_BOLDNESS * _scale_of(pair), memory.scale)
        memory = _DenseMemory(scale, memory.updates, memory.has_pair | is_pair)

        image = rho[:, None] * self._times(memory, change)
        weight = rho * (1 + dot(change, image)) / 2
        other = weight[:, None] * move - image
        memory.updates.baddbmm_(torch.stack([other, move], 2), torch.stack([move, other], 1))
        return memory

    def direction(self, problems: Problems, point: Point, memory: _DenseMemory) -> Direction:
        gradient = problems.free_gradient(point)
        return _along(-self._times(memory, gradient), gradient)

    @staticmethod
    def _times(memory: _DenseMemory, vectors: Tensor) -> Tensor:
        return times(memory.updates.mT, vectors).addcmul_(memory.scale[:, None], vectors)


class _History(NamedTuple):
    """The latest pairs, as (problems, history, ...), in a ring."""

    moves: Tensor
    changes: Tensor
    rhos: Tensor
    pair_count: Tensor
    """Of all the pairs so far."""
    scale: Tensor


class LimitedBfgs:
    def __init__(self, history_size: int) -> None:
        self._history_size = history_size

    def entries(self, size: int) -> int:
        return 2 * self._history_size * size

    def first_memory(self, problems: Problems, point: Point) -> _History:
        count, size = point.x.shape
        return _History(
            moves=point.x.new_zeros(count, self._history_size, size),
            changes=point.x.new_zeros(count, self._history_size, size),
            rhos=point.x.new_zeros(count, self._history_size),
            pair_count=torch.zeros_like(point.loss, dtype=torch.long),
            scale=_first_scale(problems, point),
        )

    def learn(self, memory: _History, pair: Pair) -> _History:
        is_pair = pair.rho > 0
        rows = torch.arange(len(is_pair), device=is_pair.device)
        places = rows, memory.pair_count % self._history_size
        memory.moves[places] = torch.where(is_pair[:, None], pair.move, memory.moves[places])
        memory.changes[places] = torch.where(is_pair[:, None], pair.change, memory.changes[places])
        memory.rhos[places] = torch.where(is_pair, pair.rho, memory.rhos[places])
        scale = torch.where(is_pair, _scale_of(pair), memory.scale)
        return memory._replace(pair_count=memory.pair_count + is_pair, scale=scale)

    def direction(self, problems: Problems, point: Point, memory: _History) -> Direction:
        """By Nocedal's two loops, over the pairs from the newest to the oldest and back."""
        gradient = problems.free_gradient(point)
        rows = torch.arange(len(gradient), device=gradient.device)
        pairs = []
        for age in range(1, min(int(memory.pair_count.max()), self._history_size) + 1):
            places = rows, (memory.pair_count - age) % self._history_size
            pairs.append(Pair(memory.moves[places], memory.changes[places], memory.rhos[places]))

        vector = -gradient
        weights = []
        for move, change, rho in pairs:
            weights.append(rho * dot(move, vector))
            vector.addcmul_(weights[-1][:, None], change, value=-1)
        vector *= memory.scale[:, None]
        for (move, change, rho), weight in zip(pairs[::-1], weights[::-1]):
            vector.addcmul_((weight - rho * dot(change, vector))[:, None], move)
        return _along(vector, gradient)


class Newton:
    """It takes every curvature as positive. At a saddle it follows one that is negative."""

    def __init__(self, is_dense: bool) -> None:
        self._is_dense = is_dense

    def entries(self, size: int) -> int:
        return size * size if self._is_dense else size

    def first_memory(self, problems: Problems, point: Point) -> None:
        return None

    def learn(self, memory: None, pair: Pair) -> None:
        return None

    def direction(self, problems: Problems, point: Point, memory: None) -> Direction:
        outlook = QuadraticModels(problems, point, self._is_dense).outlook(point)
        is_stationary = outlook.gain <= outlook.rounding
        at_saddle = is_stationary & outlook.downhill.any(1)

        # The way down goes as far as the variables are large, and must not be uphill at first.
        reach = point.x.abs().clamp_min(1)
        way_down = outlook.downhill / (outlook.downhill / reach).abs().amax(1, keepdim=True)
        way_down = torch.where(dot(point.gradient, way_down)[:, None] > 0, -way_down, way_down)
        vector = torch.where(at_saddle[:, None], way_down, outlook.step)
        promise = outlook.gain.masked_fill(is_stationary, 0).masked_fill(at_saddle, torch.inf)
        return Direction(vector, promise)
