"""Finds the few directions in which a Jacobian B is large beside the damping λ, by drawing rows.

The result is a basis Q with orthonormal rows, and the *images* Y = BQᵀ. A vector's *energy* is its
squared norm. The *trace left* is ‖B − BQᵀQ‖², the energy of B's rows outside the basis.

1. Begin with the rows that proved useful at the last iteration.
2. Draw a block of rows at random. Their energy outside the basis gives an estimate of the trace
   left. While that is large beside λ, add the block to the basis and draw again.
3. Form Y in one pass over B, which also gives each row's true energy outside the basis. If the
   draws have missed a large row, go back to 2, and favour such rows.

This is adaptive row sampling (Deshpande and Vempala 2006).

"Rank" is the basis's size, except in `ranks`, which are the processes. B's rows are numbered from
the first process's to the last's. Every process makes the same draws, and so holds the same Q, but
only its own rows of Y.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.systems.state import SolverState
from torchsecond.jacobian.compression import CompressedJacobian
from torchsecond.linalg.householder import GrowingBasis
from torchsecond.linalg.rounding import MISSED_ENERGY_ROUNDINGS, SAMPLED_ROW_ROUNDINGS
from torchsecond.objective.ranks import Ranks

# A draw has this many rows, or this share of the rank so far if that is more. Fewer would give a
# noisy estimate of the trace left, and more would overshoot the rank that is needed.
MIN_ROWS_PER_DRAW = 32
_DRAW_TO_RANK_RATIO = 0.125
# The trace left may be this many λ, or this many for each basis vector if that is more. A high rank
# goes with a slowly falling spectrum, which spreads the trace left over more directions.
_TRACE_LEFT = 10
_TRACE_LEFT_PER_RANK = 0.2
# A row is drawn again at the next iteration if its basis vector captured this many λ.
# In a direction with less, the damping outweighs the curvature.
_USEFUL_ENERGY = 1.0


class RowSpace(NamedTuple):
    """The result of a search."""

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
        # For each basis vector, the index of the row that gave it.
        self._pivots = like.new_zeros(0, dtype=torch.int64)
        self._generator = torch.Generator(like.device).manual_seed(state.row_searches)
        state.row_searches += 1

    def find(self, max_rank: int) -> RowSpace | None:
        """A basis of at most this rank that leaves little of B, or None if the draws find none."""
        state = self._state
        if state.pivot_rows is not None:
            self._start_from(state.pivot_rows, max_rank)
        weights = state.row_weights
        if weights is None or len(weights) != self._row_count:
            weights = self._like.new_ones(self._row_count)

        # Steps 2 and 3. After the first round, `weights` is each row's energy outside the basis.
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

    def _start_from(self, indices: Tensor, max_rank: int) -> None:
        """Fill the empty basis from these rows. B may have changed shape since they were chosen."""
        indices = indices[indices < self._row_count]
        indices = indices[: min(max_rank, self._jacobian.size)]
        if len(indices) > 0:
            # The whole of each row lies outside an empty basis.
            self._add(indices, self._rows(indices))

    def _allowed_trace(self) -> float:
        """The trace left at which the search ends."""
        return max(_TRACE_LEFT, _TRACE_LEFT_PER_RANK * self._basis.rank) * self._damping

    def _grow(self, weights: Tensor, max_rank: int) -> bool:
        """Add drawn rows until little trace is left. False if that would exceed `max_rank`.

        Args:
            weights: one for each row of B. Half of the probability follows them, and half is even.
        """
        even = 1 / self._row_count
        chances = (even + (weights / weights.sum()).nan_to_num_(even)) / 2
        rounding = (SAMPLED_ROW_ROUNDINGS * torch.finfo(chances.dtype).eps) ** 2
        while self._basis.rank < self._jacobian.size:
            count = max(MIN_ROWS_PER_DRAW, int(_DRAW_TO_RANK_RATIO * self._basis.rank))
            drawn = torch.multinomial(chances, count, replacement=True, generator=self._generator)
            rows = self._rows(drawn)
            remainders = self._basis.remainders(rows)
            energy_left = remainders.square().sum(1) - rounding * rows.square().sum(1)
            # A drawn row's energy over its probability is an unbiased estimate of the sum of all.
            trace_left = float((energy_left / chances[drawn]).mean())
            # The first draw is always added, so that the basis is never empty.
            if self._basis.rank > 0 and trace_left <= self._allowed_trace():
                break
            count = min(count, self._jacobian.size - self._basis.rank)
            if self._basis.rank + count > max_rank:
                return False
            # Add the rows with the most energy left first, as pivoted QR does. Then the useful
            # directions are credited to few rows, which the next iteration starts from.
            order = energy_left.argsort(descending=True, stable=True)[:count]
            self._add(drawn[order], remainders[order])
        return True

    def _add(self, indices: Tensor, remainders: Tensor) -> None:
        """Extend the basis by the rows with these indices, given their parts outside it."""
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
        """Q and Y, and the energy outside the basis of every process's rows, less its rounding."""
        basis = self._basis.vectors()
        images, energies = self._jacobian.products_and_norms(basis)
        captured = torch.linalg.vector_norm(images, dim=1).square_()
        rounding = MISSED_ENERGY_ROUNDINGS * torch.finfo(energies.dtype).eps
        missed = energies * (1 - rounding) - captured
        return RowSpace(basis, images), self._of_all_rows(missed.clamp_min_(0))

    def _remember(self, images: Tensor) -> None:
        """Keep the useful rows for the next iteration, and weights for its draws."""
        squares = images.square()
        energies = self._ranks.sum(squares.sum(0))
        self._state.pivot_rows = self._pivots[energies > _USEFUL_ENERGY * self._damping]
        # The sum of a row's shares of each direction's energy approximates its leverage. A row of
        # high leverage is one that the others explain poorly, so it is worth drawing.
        self._state.row_weights = self._of_all_rows(squares @ (1 / (energies + self._damping)))
