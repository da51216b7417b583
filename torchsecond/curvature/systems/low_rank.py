"""Solves the damped system within a subspace, for a large J of low numerical rank.

A direction in which JᵀJ is far smaller than the damping hardly affects the step, and can be left
out. For a given shift:

1. Scale the coordinates, so that all have the same damping. Let λ be the least entry of the shift,
   and w = √(λ/shift) in each coordinate. With the step s = w∘t, the Jacobian in t is
   B = J·diag(w), and the system's matrix is BᵀB + λI.
2. Find the subspace outside which B is small beside √λ. `CompressedJacobian` drops each wide
   layer's weak axes, and `RowSampler` finds a basis for the rows of what is left.
3. Give that to a `SubspaceSolver` (see `systems.subspace`), which makes the steps.

If the basis would be too large to pay, a fallback system solves without a subspace.

"Rank" is the basis's size, except in `ranks`, which are the processes.
"""

import math

import torch
from torch import Tensor

from torchsecond.curvature.systems.costs import affordable_rank
from torchsecond.curvature.systems.precision import equal_to_rounding, suits_float32
from torchsecond.curvature.systems.protocol import Linearisation, Solver, System
from torchsecond.curvature.systems.row_space import RowSampler
from torchsecond.curvature.systems.state import SolverState
from torchsecond.curvature.systems.subspace import Subspace, SubspaceSolver
from torchsecond.jacobian.compression import CompressedJacobian
from torchsecond.jacobian.stored import StoredJacobian

# `CompressedJacobian` may leave out this many λ of the trace of BᵀB, which is about what
# `RowSampler` may. Less would keep more columns, and more would lose directions that matter.
_COMPRESSION_TOLERANCE = 10
# The basis is found in float32 while λ is above this share of the trace. Rounding B to float32 adds
# about ε² of the trace in spurious directions, with float32's ε, and this share is 700 ε².
_MIN_DAMPING_FOR_FLOAT32 = 1e-11
# After the rank has proved too high, this many iterations go straight to the fallback. Each further
# failure doubles that, so failed searches take a falling share of the time.
_FIRST_PAUSE = 8


class LowRankSystem:
    """A `System` that reuses its subspace for any larger multiple of the shift it was found for.

    Args:
        fallback: takes over if the rank is too high to pay, or a shift has a zero. It then serves
            every later call of `factor` on this system.
        budget: the multiplications that the fallback would take. It bounds the rank.
        max_entries: how many numbers may be held. It bounds the rank too.
        state: what lasts from one point to the next: the rows of J that gave the last basis, and
            for how many iterations to skip this system after its rank has proved too high.
    """

    def __init__(
        self,
        model: Linearisation[StoredJacobian],
        fallback: System,
        budget: float,
        max_entries: float,
        state: SolverState,
    ) -> None:
        self._model = model
        self._fallback = fallback
        self._budget = budget
        self._max_entries = max_entries
        self._state = state
        self._diagonal = model.objective.ranks.mean(model.jacobian.rough_squares())
        self._subspace: Subspace | None = None
        self._has_handed_over = False

    @property
    def is_iterative(self) -> bool:
        return self._has_handed_over and self._fallback.is_iterative

    def diagonal(self) -> Tensor:
        return self._diagonal

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        """Steps 1 to 3. The arguments are those of `System.factor`."""
        damping = float(shift.min())
        # Without damping no direction can be left out, and the caller wants the exact step.
        if damping > 0 and not self._has_handed_over:
            weights = (damping / shift).sqrt()
            if free is not None:
                weights = weights * free
            if not self._can_reuse_subspace(weights, damping):
                self._subspace = None  # Free its memory before the next is built.
                self._subspace = self._find_subspace(weights, damping)
            if self._subspace is not None:
                return SubspaceSolver(self._model, self._subspace, damping)
        self._has_handed_over = True
        return self._fallback.factor(shift, free, rough)

    def _can_reuse_subspace(self, weights: Tensor, damping: float) -> bool:
        """Whether the last subspace was found for these weights, and for this λ or a lower one."""
        known = self._subspace
        if known is None or damping < known.damping:
            return False
        return equal_to_rounding(known.weights, weights)

    def _find_subspace(self, weights: Tensor, damping: float) -> Subspace | None:
        """Step 2, for this w and λ. None if the rank is too high, or if B is zero or not finite."""
        jacobian = self._model.jacobian
        ranks = self._model.objective.ranks
        state = self._state
        trace = float(self._diagonal @ weights.square())
        if not 0 < trace < math.inf:
            return None
        dtype = weights.dtype
        if suits_float32(damping, trace, _MIN_DAMPING_FOR_FLOAT32):
            dtype = torch.float32
        compressed = CompressedJacobian(
            jacobian, weights, _COMPRESSION_TOLERANCE * damping, dtype, ranks
        )
        # The budget counts multiplications in J's dtype. Numbers of half the size go twice as fast.
        budget = self._budget * weights.dtype.itemsize / dtype.itemsize
        most_rows = ranks.most(jacobian.rows)
        max_rank = affordable_rank(most_rows, compressed.size, budget, self._max_entries)
        like = weights.new_empty(compressed.size, dtype=dtype)
        space = RowSampler(compressed, damping, like, ranks, state).find(max_rank)
        if space is None:
            state.low_rank_pause = _FIRST_PAUSE * 2**state.low_rank_failures
            state.low_rank_failures += 1
            return None
        state.low_rank_failures = 0
        return Subspace(
            weights, damping, trace, compressed, space.basis, space.images.to(weights.dtype)
        )
