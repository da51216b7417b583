"""Finds the few directions in which a Jacobian B is large beside the damping λ, by drawing rows of B.

1. Begin with the rows that proved useful at the last iteration.
2. Draw a block of rows at random. What the basis leaves of them estimates what it leaves of all of B, as the trace
   ‖B − BQᵀQ‖². While that is large beside λ, add the block to the basis Q and draw again.
3. Form the images Y = BQᵀ in one pass over B. If that shows a large row which the draws missed, go back to 2.

This is adaptive row sampling (Deshpande and Vempala 2006). Over several ranks, rows are numbered from the first rank's
to the last's. Every rank makes the same draws, and so holds the same Q, beside its own rows of Y.

A row's *energy* is its squared norm. "Rank" is the basis's size, except in `ranks`, which are the processes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.systems.state import SolverState
from torchsecond.jacobian.compression import CompressedJacobian
from torchsecond.linalg.householder import GrowingBasis
from torchsecond.objective.ranks import Ranks

# A draw has this many rows, or this share of the rank so far. Fewer would give a noisy estimate of the trace.
LEAST_DRAW = 32
_DRAW_TO_RANK_RATIO = 0.125
# The trace left may be this many λ, or this many for each basis vector. A high rank goes with a slowly falling
# spectrum, which spreads the trace left over more directions.
_TRACE_LEFT = 10
_TRACE_LEFT_PER_RANK = 0.2
# A row is drawn again at the next iteration if its basis vector captured this many λ.
_USEFUL_ENERGY = 1.0
# The rounding error of a row, in machine epsilons of its norm.
_ROW_ROUNDING = 4
# The rounding error of ‖row‖² − ‖image‖², in machine epsilons of ‖row‖².
_CANCELLATION = 100


class RowSpace(NamedTuple):
    basis: Tensor
    """Q, as (rank, columns), with orthonormal rows."""
    images: Tensor
    """Y = BQᵀ, as (this process's rows, rank)."""


class RowSampler:
    """One search for a basis. It reads and updates `state`.

    Args:
        damping: the λ that is added to the mean of BᵀB over the processes.
        like: a vector with an entry for each column of B, in its dtype.
    """

    def __init__(
        self,
        jacobian: CompressedJacobian,
        damping: float,
        like: Tensor,
        ranks: Ranks,
        state: SolverState,
    ) -> None:
        self._jacobian = jacobian
        self._ranks = ranks
        self._state = state
        self._like = like
        self._damping = damping * ranks.count  # Sums here run over the rows of all ranks.
        self._own_rows, self._row_count = ranks.share_of(jacobian.rows)
        self._basis = GrowingBasis(like)
        self._pivots = like.new_zeros(0, dtype=torch.int64)
        self._generator = torch.Generator(like.device).manual_seed(state.row_searches)
        state.row_searches += 1

    def find(self, max_rank: int) -> RowSpace | None:
        """A basis of at most this rank that leaves little of B, or None if the draws find none."""
        state = self._state
        if state.pivot_rows is not None:
            known = state.pivot_rows[state.pivot_rows < self._row_count]
            known = known[: min(max_rank, self._jacobian.size)]
            if len(known):
                self._add(known, self._rows(known))
        weights = state.row_weights
        if weights is None or len(weights) != self._row_count:
            weights = self._like.new_ones(self._row_count)

        space = None
        while True:
            rank_before = self._basis.rank
            if not self._grow(weights.to(self._like.dtype), max_rank):
                return None
            if space is not None and self._basis.rank == rank_before:
                break  # Fresh draws, aimed at what was missed, found nothing to add.
            space, weights = self._images_and_missed_energy()
            if float(weights.sum()) <= self._allowed_trace():
                break
        self._remember(space.images)
        return space

    def _allowed_trace(self) -> float:
        return max(_TRACE_LEFT, _TRACE_LEFT_PER_RANK * self._basis.rank) * self._damping

    def _grow(self, weights: Tensor, max_rank: int) -> bool:
        """Draw rows, half evenly and half by `weights`, until little trace is left. False if that passes `max_rank`."""
        chances = (
            1 / self._row_count + (weights / weights.sum()).nan_to_num_(1 / self._row_count)
        ) / 2
        rounding = (_ROW_ROUNDING * torch.finfo(chances.dtype).eps) ** 2
        while self._basis.rank < self._jacobian.size:
            count = max(LEAST_DRAW, int(_DRAW_TO_RANK_RATIO * self._basis.rank))
            drawn = torch.multinomial(chances, count, replacement=True, generator=self._generator)
            rows = self._rows(drawn)
            remainders = self._basis.remainders(rows)
            energy_left = remainders.square().sum(1) - rounding * rows.square().sum(1)
            trace_left = float((energy_left / chances[drawn]).mean())
            if self._basis.rank and trace_left <= self._allowed_trace():
                break
            count = min(count, self._jacobian.size - self._basis.rank)
            if self._basis.rank + count > max_rank:
                return False
            # The rows with the most left go first, which makes the later ones redundant and not the other way round.
            order = energy_left.argsort(descending=True, stable=True)[:count]
            self._add(drawn[order], remainders[order])
        return True

    def _add(self, indices: Tensor, remainders: Tensor) -> None:
        self._basis.extend(remainders)
        self._pivots = torch.cat([self._pivots, indices])

    def _rows(self, indices: Tensor) -> Tensor:
        """The rows of B with these indices, from whichever ranks hold them."""
        if self._ranks.count == 1:
            return self._jacobian.select(indices)
        is_own = (self._own_rows.start <= indices) & (indices < self._own_rows.stop)
        rows = self._like.new_zeros(len(indices), self._jacobian.size)
        rows[is_own] = self._jacobian.select(indices[is_own] - self._own_rows.start)
        return self._ranks.sum(rows)

    def _of_all_rows(self, values: Tensor) -> Tensor:
        """A vector over the rows of all ranks, from each rank's own part."""
        padding = (self._own_rows.start, self._row_count - self._own_rows.stop)
        return self._ranks.sum(torch.nn.functional.pad(values, padding))

    def _images_and_missed_energy(self) -> tuple[RowSpace, Tensor]:
        """The images, and what the basis leaves of each row's squared norm, as far as rounding lets that show."""
        basis = self._basis.vectors()
        images, norms = self._jacobian.products_and_norms(basis)
        captured = torch.linalg.vector_norm(images, dim=1).square_()
        missed = norms * (1 - _CANCELLATION * torch.finfo(norms.dtype).eps) - captured
        return RowSpace(basis, images), self._of_all_rows(missed.clamp_min_(0))

    def _remember(self, images: Tensor) -> None:
        """Keep the useful rows for the next iteration, and weights for its draws."""
        squares = images.square()
        energies = self._ranks.sum(squares.sum(0))
        self._state.pivot_rows = self._pivots[energies > _USEFUL_ENERGY * self._damping]
        # A row's share in each direction, summed, is near its leverage. Rows of high leverage are the least alike.
        self._state.row_weights = self._of_all_rows(squares @ (1 / (energies + self._damping)))
