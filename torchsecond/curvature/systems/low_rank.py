"""Solves the damped system within a subspace, for a large J of low numerical rank.

A direction in which JᵀJ is far smaller than the damping hardly affects the step, and can be left
out. Let λ be the least entry of the shift, and write the shift as λ/w² in each coordinate. With the
step s = w∘t and B = J·diag(w), the problem is to minimise

    ‖Bt + r‖²/2 + cᵀt + λ‖t‖²/2,

where c is w times the part of the gradient that is not Jᵀr.

1. `CompressedJacobian` and `RowSampler` give a basis Q with orthonormal rows, outside which B is
   small, and the images Y = BQᵀ.
2. With t = Qᵀz, solve (YᵀY + λI)z = −Yᵀr − Qc.
3. From the exact J, take the model's gradient after that step. Minimise again, within the basis
   and that one further direction.

The step minimises the exact model within that larger subspace. If step 2 gives t = 0, the further
direction is the gradient itself. So the step is a descent direction, and vanishes only where the
gradient does. A poor basis costs iterations and nothing else.

A solve that is given its own residuals skips step 3, so its step lies within the basis alone.

"Rank" is the basis's size, except in `ranks`, which are the processes. As a solver's argument,
`rows` is a vector with an entry for each row of J; elsewhere it is their number, or their indices.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.systems.costs import affordable_rank
from torchsecond.curvature.systems.precision import equal_to_rounding, suits_float32
from torchsecond.curvature.systems.protocol import Linearisation, Solver, System
from torchsecond.curvature.systems.row_space import RowSampler
from torchsecond.curvature.systems.state import SolverState
from torchsecond.jacobian.compression import CompressedJacobian
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.least_squares import triangular_factor, upper_gram
from torchsecond.linalg.symmetric import cholesky_solve, shifted_cholesky
from torchsecond.linalg.vectors import read

# `CompressedJacobian` may leave out this many λ of the trace of BᵀB, which is about what
# `RowSampler` may. Less would keep more columns, and more would lose directions that matter.
_COMPRESSION_TOLERANCE = 10
# The basis is found in float32 while λ is above this share of the trace. Rounding B to float32 adds
# about ε² of the trace in spurious directions, with float32's ε, and this share is 700 ε².
_MIN_DAMPING_FOR_FLOAT32 = 1e-11
# After the rank has proved too high, this many iterations go straight to the fallback. Each further
# failure doubles that, so failed searches take a falling share of the time.
_FIRST_PAUSE = 8


class _Subspace(NamedTuple):
    """The result of step 1."""

    weights: Tensor
    """w, which is zero for a coordinate that is not free."""
    damping: float
    """The λ for which the basis was found. It serves any larger one."""
    trace: float
    """An estimate of the trace of BᵀB."""
    compressed: CompressedJacobian
    """B in fewer coordinates, with the maps to and from them."""
    basis: Tensor
    """Q in the compressed coordinates, as (rank, compressed.size). It may be float32."""
    images: Tensor
    """Y, as (rows, rank)."""


class LowRankSystem:
    """A `System` that reuses its subspace for any larger multiple of the shift it was found for.

    Args:
        fallback: takes over at this point if the rank is too high to pay, or a shift has a zero.
        budget: the multiplications that the fallback would take. It bounds the rank.
        max_entries: how many numbers may be held. It bounds the rank too.
        state: gives the rows to start from, and receives those for the next point, or a pause.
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
        self._subspace: _Subspace | None = None
        self._has_handed_over = False

    @property
    def is_iterative(self) -> bool:
        return self._has_handed_over and self._fallback.is_iterative

    def diagonal(self) -> Tensor:
        return self._diagonal

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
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
                return _SubspaceSolver(self._model, self._subspace, damping)
        self._has_handed_over = True
        return self._fallback.factor(shift, free, rough)

    def _can_reuse_subspace(self, weights: Tensor, damping: float) -> bool:
        """Whether the last subspace was found for these weights, and for this λ or a lower one."""
        known = self._subspace
        if known is None or damping < known.damping:
            return False
        return equal_to_rounding(known.weights, weights)

    def _find_subspace(self, weights: Tensor, damping: float) -> _Subspace | None:
        """Step 1. None if the rank is too high, or if B is zero or not finite."""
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
        # Numbers of half the size are multiplied twice as fast.
        budget = self._budget * weights.dtype.itemsize / dtype.itemsize
        rows = ranks.most(jacobian.rows)
        max_rank = affordable_rank(rows, compressed.size, budget, self._max_entries)
        like = weights.new_empty(compressed.size, dtype=dtype)
        space = RowSampler(compressed, damping, like, ranks, state).find(max_rank)
        if space is None:
            state.low_rank_pause = _FIRST_PAUSE * 2**state.low_rank_failures
            state.low_rank_failures += 1
            return None
        state.low_rank_failures = 0
        return _Subspace(
            weights, damping, trace, compressed, space.basis, space.images.to(weights.dtype)
        )


class _SubspaceSolver:
    """A `Solver` for one subspace and one λ: steps 2 and 3."""

    def __init__(
        self, model: Linearisation[StoredJacobian], subspace: _Subspace, damping: float
    ) -> None:
        self._model = model
        self._ranks = model.objective.ranks
        self._subspace = subspace
        self._damping = damping
        self._factor = self._triangular_factor()

    def _triangular_factor(self) -> Tensor:
        """The lower triangular L with LLᵀ = YᵀY + λI."""
        images = self._subspace.images
        rank = images.shape[1]
        # Forming YᵀY makes an error as large as the rounding in its trace. A smaller λ needs QR.
        if self._damping > torch.finfo(images.dtype).eps * self._subspace.trace:
            gram = self._ranks.mean(upper_gram([images], rank, images))
            factor = shifted_cholesky(gram, self._damping)
            if factor is not None:
                return factor
        # L is Rᵀ, from the QR factorisation of Y above √λ·I.
        blocks = [images]
        if self._ranks.count > 1:
            # Each process's triangle stands in for its rows of Y. The scaling gives their mean YᵀY.
            own_triangle = triangular_factor(blocks, rank, images)
            blocks = self._ranks.gather(own_triangle / math.sqrt(self._ranks.count))
        shift_rows = images.new_full((rank,), math.sqrt(self._damping)).diag()
        return triangular_factor([torch.cat([*blocks, shift_rows])], rank, images).mT

    def __call__(self, gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
        """As `Solver`. Step 3 is made only if `rows` is not given.

        Most calls that give it are corrections of a trial. An iteration may need many of those, so
        they are spared the products with the exact J.
        """
        model = self._model
        weights = self._subspace.weights
        stays_in_basis = rows is not None
        if gradient is None and rows is None:
            gradient = model.remainder
            rows = model.residual
        # In the module's symbols, `linear` is c, `rows` is r, `coefficients` is z and `step` is t.
        linear = torch.zeros_like(weights) if gradient is None else weights * gradient
        if rows is None:
            rows = torch.zeros_like(model.residual)

        coefficients = self._solve(self._to_basis(linear) + self._transposed_product(rows))
        step = self._from_basis(coefficients)
        if not stays_in_basis:
            # The model's gradient at t is c + Bᵀ(r + Bt) + λt, and Bt = Yz.
            rows_after = rows + self._subspace.images @ coefficients
            gradient_after = linear + weights * model.transposed_product(rows_after)
            gradient_after = gradient_after + self._damping * step
            step += self._further_step(gradient_after)
        return weights * step

    def _further_step(self, gradient: Tensor) -> Tensor:
        """Step 3: the change in t, as (n,), given the model's gradient after step 2.

        Let o be the part of that gradient outside the basis. The new direction is d = −o + Qᵀa,
        where a = (YᵀY + λI)⁻¹YᵀBo makes d conjugate to the basis: Q(BᵀB + λI)d = 0. So a move along
        d leaves the minimum within the basis intact, and one exact line search suffices. Along d,
        the model's slope is −‖o‖², and its curvature is ‖Bd‖² + λ(‖o‖² + ‖a‖²).
        """
        # The part inside would be zero if Y were exact. Solving for it refines the first solve,
        # which matters when Y comes from float32.
        inside = self._to_basis(gradient)
        refinement = self._solve(inside)
        outside = gradient - self._from_basis(inside)

        # `along_basis` is a. `image` is −Bo at first, and then Bd.
        image = self._model.jacobian.times(self._subspace.weights * -outside)
        along_basis = self._solve(self._transposed_product(image))
        image += self._subspace.images @ along_basis
        outside_square, image_square, along_basis_square = read(
            outside @ outside, self._ranks.mean(image @ image), along_basis @ along_basis
        )
        curvature = image_square + self._damping * (outside_square + along_basis_square)
        length = outside_square / curvature if curvature > 0 else 0.0
        return self._from_basis(refinement + length * along_basis) - length * outside

    def _solve(self, gradient: Tensor) -> Tensor:
        """−(YᵀY + λI)⁻¹g, for a gradient in the basis."""
        return -cholesky_solve(self._factor, gradient)

    def _transposed_product(self, rows: Tensor) -> Tensor:
        """Yᵀu, averaged over the processes."""
        return self._ranks.mean(rows @ self._subspace.images)

    def _to_basis(self, vector: Tensor) -> Tensor:
        """Qv, for a vector with an entry per parameter."""
        basis = self._subspace.basis
        compressed = self._subspace.compressed.compress(vector)
        return (basis @ compressed.to(basis.dtype)).to(vector.dtype)

    def _from_basis(self, coefficients: Tensor) -> Tensor:
        """Qᵀz, with an entry per parameter."""
        basis = self._subspace.basis
        compressed = coefficients.to(basis.dtype) @ basis
        return self._subspace.compressed.expand(compressed.to(coefficients.dtype))
