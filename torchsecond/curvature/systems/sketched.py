"""By conjugate gradients under a randomised Nyström preconditioner (Frangella, Tropp and Udell 2023).

Departures: the approximation is kept as a factor and inverted by Woodbury's identity, so that any diagonal
shift suits it; and its rank follows the iterations that the last solve took.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.curvature.systems.iterative import iterate
from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.curvature.systems.state import SolverState
from torchsecond.jacobian.protocol import Jacobian
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.conjugate_gradient import Operator
from torchsecond.linalg.symmetric import cholesky, cholesky_solve, mended_cholesky, plus_diagonal
from torchsecond.linalg.vectors import random_like

# A solve of more products than this raises the rank by half.
_MANY_PRODUCTS = 12
_FIRST_RANK, _MOST_RANK = 24, 1000
# However low the memory limit, the sketch may hold this many numbers.
_LEAST_ROOM = 2**21


class SketchedSystem:
    is_iterative = True

    def __init__(self, model: Linearisation[Jacobian], room: float, state: SolverState) -> None:
        self._model, self._state, size = model, state, len(model.gradient)
        self._most_rank = int(min(max(room, _LEAST_ROOM) // (2 * size), size, _MOST_RANK))
        self._rank = min(state.sketch_rank, self._most_rank)

    def diagonal(self) -> Tensor | None:
        jacobian, ranks = self._model.jacobian, self._model.objective.ranks
        return (
            jacobian.rough_squares()
            if isinstance(jacobian, StoredJacobian) and ranks.count == 1
            else None
        )

    @cached_property
    def _root(self) -> Tensor | None:
        """B, with BᵀB the part of JᵀJ that some random directions show."""
        model, like = self._model, self._model.gradient
        probes = random_like(like.expand(self._rank, -1), 0) / math.sqrt(len(like))
        images = model.objective.ranks.mean(model.jacobian.normal_products(probes))
        model.objective.products += self._rank
        images += torch.finfo(like.dtype).eps * images.norm() * probes
        factor = mended_cholesky(probes @ images.mT)
        return (
            None if factor is None else torch.linalg.solve_triangular(factor, images, upper=False)
        )

    def _preconditioner(self, shift: Tensor, free: Tensor | None) -> Operator | None:
        if not self._rank or (root := self._root) is None:
            return None
        least = 100 * torch.finfo(shift.dtype).eps * root.square().sum(0)
        inverse = (1 / torch.maximum(shift, least)).nan_to_num_(0, 0) * (
            1 if free is None else free
        )
        if (factor := cholesky(plus_diagonal((root * inverse) @ root.mT, 1))) is None:
            return None
        return lambda vector: (
            inverse * (vector - cholesky_solve(factor, root @ (inverse * vector)) @ root)
        )

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver:
        model, preconditioner = self._model, self._preconditioner(shift, free)

        def solve(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            before = model.objective.products
            step = iterate(model, shift, free, model.chosen(gradient, rows), preconditioner)
            if model.objective.products - before > _MANY_PRODUCTS:
                self._state.sketch_rank = min(
                    max(3 * self._rank // 2, _FIRST_RANK), self._most_rank
                )
            return step

        return solve
