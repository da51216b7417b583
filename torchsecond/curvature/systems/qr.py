"""By QR of J, which does not square its condition."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.least_squares import least_squares_solver, triangular_factor
from torchsecond.linalg.vectors import largest

# Up to this many parameters QR costs next to nothing, so it is used freely.
FEW_PARAMETERS = 100
# Past this many, a singular J is better met with a little damping than with an SVD.
_MOST_SVD_PARAMETERS = 500


class QRSystem:
    def __init__(self, model: Linearisation[StoredJacobian]) -> None:
        self._model = model

    @cached_property
    def triangle(self) -> Tensor:
        """R of [J r] = QR."""
        model, ranks = self._model, self._model.objective.ranks

        def with_residual() -> Iterator[Tensor]:
            start = 0
            for block in model.jacobian.blocks():
                yield torch.cat([block, model.residual[start : start + len(block), None]], 1)
                start += len(block)

        size, like = len(model.gradient) + 1, model.gradient
        triangle = triangular_factor(with_residual(), size, like)
        if ranks.count == 1:
            return triangle
        return triangular_factor(ranks.gather(triangle / math.sqrt(ranks.count)), size, like)

    def diagonal(self) -> Tensor:
        return self.triangle[:, :-1].square().sum(0)

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        mask = 1 if free is None else free
        matrix = torch.cat([self.triangle[:-1, :-1] * mask, shift.sqrt().diag()])
        if not math.isfinite(largest(matrix)):
            return None
        truncate = len(shift) <= _MOST_SVD_PARAMETERS
        if not (
            truncate or (shift > (10 * torch.finfo(shift.dtype).eps) ** 2 * self.diagonal()).all()
        ):
            return None
        solve = least_squares_solver(
            matrix, torch.cat([self.triangle[:-1, -1], torch.zeros_like(shift)]), truncate
        )

        def step(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            own = gradient is None and rows is None
            return mask * solve(
                (self._model.remainder if own else self._model.chosen(gradient, rows)) * mask, own
            )

        return step
