"""The direction in which each problem of a batch searches next: by BFGS, L-BFGS or Newton's method.

The two quasi-Newton methods keep an estimate B of each inverse Hessian. They learn from *pairs*: a
move s, and the change y that it made in the gradient, with ρ = 1/sᵀy. A problem that has no new
pair is given s = y = 0 and ρ = 0, which leaves its B as it is.
"""

from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchsecond.batch.systems import dot, times
from torchsecond.minima.hessians import QuadraticModels
from torchsecond.minima.problems import Point, Problems

# The first step changes no variable by more than this share of the largest one, or of 1 if that is
# more. A longer one may leap into another basin; a shorter one costs rounds in which to grow.
_FIRST_STEP_SHARE = 0.25
# One pair along a flat direction must not inflate B in all the others by more than this.
_MOST_SCALING = 2
# Newton's radius is this many times the last move. One shortening of the step undoes that.
_RADIUS_IN_MOVES = 10


class Pair(NamedTuple):
    move: Tensor
    """s, (problems, P)."""
    change: Tensor
    """y, (problems, P)."""
    rho: Tensor
    """(problems,)."""


class Direction(NamedTuple):
    vector: Tensor
    """(problems, P)."""
    predicted_decrease: Tensor
    """(problems,): about what a whole step along it should take off the loss."""


MemoryT = TypeVar("MemoryT")


class Directions(Protocol[MemoryT]):
    """A rule for directions. Its *memory* is a tensor or a record, with a row for each problem."""

    def entries(self, size: int) -> int:
        """About how many numbers it holds for a problem in this many variables."""

    def first_memory(self, problems: Problems, point: Point) -> MemoryT: ...

    def learn(self, memory: MemoryT, pair: Pair) -> MemoryT:
        """The memory with the pair. It may be changed in place."""

    def direction(self, problems: Problems, point: Point, memory: MemoryT) -> Direction: ...


def _first_scale(problems: Problems, point: Point) -> Tensor:
    """The factor on the gradient that gives the first step."""
    length = _FIRST_STEP_SHARE * point.x.abs().amax(1).clamp_min(1)
    return (length / problems.free_gradient(point).abs().amax(1)).nan_to_num(0, 0, 0)


def _scale_of(pair: Pair) -> Tensor:
    """sᵀy/yᵀy, the inverse of a typical curvature along the move."""
    return 1 / dot(pair.rho[:, None] * pair.change, pair.change)


def _along(vector: Tensor, gradient: Tensor) -> Direction:
    """The direction −Bg, with the decrease gᵀBg/2 that its quadratic model predicts."""
    return Direction(vector, -dot(gradient, vector) / 2)


class _DenseMemory(NamedTuple):
    inverse: Tensor
    """B, (problems, P, P)."""
    has_pair: Tensor
    """(problems,): whether B has had an update."""


class Bfgs:
    """BFGS soon mends a B that is too large, but is slow to mend one that is too small.

    So before each update B is scaled by τ = sᵀy/yᵀBy if that enlarges it, after Oren and
    Luenberger. The first pair sets B's scale either way.
    """

    def entries(self, size: int) -> int:
        return size * size

    def first_memory(self, problems: Problems, point: Point) -> _DenseMemory:
        diagonals = _first_scale(problems, point)[:, None].expand_as(point.x)
        has_pair = torch.zeros_like(point.loss, dtype=torch.bool)
        return _DenseMemory(diagonals.diag_embed(), has_pair)

    def learn(self, memory: _DenseMemory, pair: Pair) -> _DenseMemory:
        """B ← τB, and then B ← B + a·sᵀ + s·aᵀ, where a = ρ(1 + ρ·yᵀBy)·s/2 − ρ·By."""
        inverse = memory.inverse
        move, change, rho = pair
        is_pair = rho > 0
        image = rho[:, None] * times(inverse, change)  # ρ·By
        curvature_ratio = dot(change, image)  # ρ·yᵀBy

        tau = 1 / curvature_ratio
        tau = torch.where(memory.has_pair, tau.clamp(1, _MOST_SCALING), tau)
        tau = torch.where(is_pair, tau, 1)
        inverse *= tau[:, None, None]

        weight = rho * (1 + tau * curvature_ratio) / 2
        a = weight[:, None] * move - tau[:, None] * image
        # On small matrices, two broadcast products take a third of the time of one `baddbmm_`.
        inverse.addcmul_(a[:, :, None], move[:, None])
        inverse.addcmul_(move[:, :, None], a[:, None])
        return _DenseMemory(inverse, memory.has_pair | is_pair)

    def direction(self, problems: Problems, point: Point, memory: _DenseMemory) -> Direction:
        gradient = problems.free_gradient(point)
        return _along(-times(memory.inverse, gradient), gradient)


class _History(NamedTuple):
    """The latest pairs, as (problems, history, ...), in a ring."""

    moves: Tensor
    changes: Tensor
    rhos: Tensor
    pair_count: Tensor
    """Of all the pairs so far."""
    scale: Tensor
    """(problems,): the multiple of the identity that the pairs update."""


class LimitedBfgs:
    """L-BFGS. B is never formed, but applied from each problem's latest `history_size` pairs."""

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
    """It takes every curvature as positive. At a saddle it follows one that is negative.

    Along a direction without curvature, Newton's step is endless. So unless the Hessian is positive
    definite, no variable moves farther than a *radius*, which is the memory: (problems,).
    """

    def __init__(self, is_dense: bool) -> None:
        self._is_dense = is_dense

    def entries(self, size: int) -> int:
        return size * size if self._is_dense else size

    def first_memory(self, problems: Problems, point: Point) -> Tensor:
        return point.x.abs().amax(1).clamp_min(1)

    def learn(self, memory: Tensor, pair: Pair) -> Tensor:
        return torch.where(pair.rho > 0, _RADIUS_IN_MOVES * pair.move.abs().amax(1), memory)

    def direction(self, problems: Problems, point: Point, memory: Tensor) -> Direction:
        """Newton's step, cut to the radius in `memory`; or at a saddle, the way down from it.

        The predicted decrease is zero at a minimum, which ends that problem's search.
        """
        newton = QuadraticModels(problems, point, self._is_dense).newton_step(point)
        share = (memory / newton.vector.abs().amax(1)).clamp_max(1)
        share = share.masked_fill(newton.is_definite, 1)
        is_stationary = newton.predicted_decrease <= newton.rounding
        # Near a singular minimum, Newton's method would only crawl. The verdict accepts this too.
        is_stationary |= ~newton.is_definite & newton.is_short(problems.peak, problems.epsilon)
        decrease = torch.where(is_stationary, 0, share * newton.predicted_decrease)

        way_down = newton.negative_curvature
        # It is taken before the point is quite stationary, as that last decrease may be noise.
        is_level = newton.predicted_decrease <= newton.rounding / problems.epsilon**0.5
        at_saddle = (is_stationary | is_level) & way_down.any(1)
        # It is scaled to move some variable by its own size, or by 1 if that is more.
        relative = way_down / point.x.abs().clamp_min(1)
        way_down = way_down / relative.abs().amax(1, keepdim=True)
        is_uphill = dot(point.gradient, way_down) > 0
        way_down = torch.where(is_uphill[:, None], -way_down, way_down)

        vector = torch.where(at_saddle[:, None], way_down, share[:, None] * newton.vector)
        # An infinite prediction keeps the search going, though the slope at a saddle is zero.
        return Direction(vector, decrease.masked_fill(at_saddle, torch.inf))
