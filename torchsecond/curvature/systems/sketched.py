"""Solves the damped system by conjugate gradients, with a randomised Nyström preconditioner.

The method is that of Frangella, Tropp and Udell (2023). It needs only products with A = JᵀJ.

1. Draw k random rows Ω, and form the *sketch* Y = ΩA.
2. With LLᵀ = ΩYᵀ, the (k, n) matrix B = L⁻¹Y gives the Nyström approximation BᵀB of A.
3. With D = diag(shift), precondition by (BᵀB + D)⁻¹ = D⁻¹ − D⁻¹Bᵀ(I + BD⁻¹Bᵀ)⁻¹BD⁻¹.

There are two departures from the paper. Step 3 is Woodbury's identity in place of an SVD, so that
any diagonal shift suits it. And the rank k starts at 0, and grows from one point to the next while
the solves are slow.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.curvature.systems.iterative import solve_iteratively
from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.curvature.systems.state import SolverState
from torchsecond.jacobian.protocol import Jacobian
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.conjugate_gradient import Operator
from torchsecond.linalg.rounding import NYSTROM_SHIFT_ROUNDINGS
from torchsecond.linalg.symmetric import (
    cholesky,
    cholesky_solve,
    plus_diagonal,
    semidefinite_cholesky,
)
from torchsecond.linalg.vectors import random_like

# A solve that takes more products than this raises the next point's rank. A lower threshold would
# spend more products on sketches, and a higher one more on solves.
_MAX_PRODUCTS_AT_SAME_RANK = 12
# The rank goes from 0 to the first value, and then grows by the factor. So it reaches any size
# within a few points, and overshoots by at most half.
_FIRST_RANK = 24
_RANK_GROWTH = 1.5
# Bounds the k products for each point, and the k²n multiplications for each shift.
_MAX_RANK = 1000
# However low the memory limit, the sketch may hold this many numbers: 16 MiB of float64.
_MIN_SKETCH_ENTRIES = 2**21


class SketchedSystem:
    """A `System` for a J that is not stored, or whose JᵀJ and JJᵀ do not fit into memory.

    Args:
        max_entries: how many numbers may be held.
        state: gives the rank, and receives the next point's.
    """

    is_iterative = True

    def __init__(
        self, model: Linearisation[Jacobian], max_entries: float, state: SolverState
    ) -> None:
        self._model = model
        self._state = state
        size = len(model.gradient)
        # Two matrices of (rank, size) are held at once.
        rank_that_fits = max(max_entries, _MIN_SKETCH_ENTRIES) // (2 * size)
        self._max_rank = int(min(rank_that_fits, size, _MAX_RANK))
        self._rank = min(state.sketch_rank, self._max_rank)

    def diagonal(self) -> Tensor | None:
        jacobian = self._model.jacobian
        if isinstance(jacobian, StoredJacobian) and self._model.objective.ranks.count == 1:
            return jacobian.rough_squares()
        return None

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver:
        model = self._model
        preconditioner = self._preconditioner(shift, free)

        def solve(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            products_before = model.objective.products
            total = model.total_gradient(gradient, rows)
            step = solve_iteratively(model, shift, free, total, preconditioner)
            if model.objective.products - products_before > _MAX_PRODUCTS_AT_SAME_RANK:
                next_rank = max(int(_RANK_GROWTH * self._rank), _FIRST_RANK)
                self._state.sketch_rank = min(next_rank, self._max_rank)
            return step

        return solve

    @cached_property
    def _nystrom_factor(self) -> Tensor | None:
        """B, as (rank, n). None if the sketch is not finite."""
        model = self._model
        like = model.gradient
        probes = random_like(like.expand(self._rank, -1), 0) / math.sqrt(len(like))
        sketch = model.objective.ranks.mean(model.jacobian.normal_products(probes))
        model.objective.products += self._rank
        # As in the paper, shift A by the sketch's rounding, so that ΩYᵀ is positive definite.
        sketch += torch.finfo(like.dtype).eps * sketch.norm() * probes
        factor = semidefinite_cholesky(probes @ sketch.mT)
        if factor is None:
            return None
        return torch.linalg.solve_triangular(factor, sketch, upper=False)

    def _preconditioner(self, shift: Tensor, free: Tensor | None) -> Operator | None:
        """v → (BᵀB + D)⁻¹v on the free coordinates. None at rank 0, or if it cannot be formed."""
        if self._rank == 0:
            return None
        nystrom = self._nystrom_factor
        if nystrom is None:
            return None
        epsilon = torch.finfo(shift.dtype).eps
        min_shift = NYSTROM_SHIFT_ROUNDINGS * epsilon * nystrom.square().sum(0)
        mask = 1 if free is None else free
        inverse_shift = (1 / torch.maximum(shift, min_shift)).nan_to_num_(0, 0) * mask
        factor = cholesky(plus_diagonal((nystrom * inverse_shift) @ nystrom.mT, 1))
        if factor is None:
            return None

        def precondition(vector: Tensor) -> Tensor:
            coefficients = cholesky_solve(factor, nystrom @ (inverse_shift * vector))
            return inverse_shift * (vector - coefficients @ nystrom)

        return precondition
