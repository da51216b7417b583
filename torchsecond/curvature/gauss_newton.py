"""The Gauss-Newton matrix JᵀJ + diag(penalties) at one point, and its damped systems."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsecond.curvature.diagonal import estimate_diagonal
from torchsecond.graph.loss_reader import LossReader, annotate_poisson
from torchsecond.jacobian.kernel import upper_kernel
from torchsecond.jacobian.normal_matrix import upper_normal_matrix
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.stored import store_jacobian
from torchsecond.linalg.conjugate_gradient import conjugate_gradient
from torchsecond.linalg.least_squares import least_squares_solver, triangular_factor
from torchsecond.linalg.symmetric import cholesky_solve, shifted_cholesky
from torchsecond.linalg.vectors import largest
from torchsecond.objective.closure import Recording
from torchsecond.objective.objective import Objective, Point

GAUSS_NEWTON_RECORDING = Recording(eager=True, listener=annotate_poisson)

Solver = Callable[[Tensor | None], Tensor]
"""Gives the step for a gradient. None stands for the point's own, which is known more accurately."""

# Up to this many parameters QR costs next to nothing, so it is used freely.
_FEW_PARAMETERS = 100
# Past this many, it costs so much more than Cholesky that raising the damping is the better remedy.
_MOST_QR_PARAMETERS = 500
_CG_TOLERANCE = 1e-2
_CG_MAX_ITER = 250


class GaussNewtonMatrix:
    """Stores J, and the smaller of JᵀJ and JJᵀ, if each fits `memory_limit`; else works by products."""

    def __init__(self, objective: Objective, point: Point, memory_limit: float, expected: bool = False) -> None:
        self.objective, self.point, self.ranks = objective, point, objective.ranks
        tape = objective.tape(point)
        if tape is None or not tape.roots:
            raise ValueError(
                "Gauss-Newton curvature is read from the loss's autograd graph, but this closure writes .grad "
                "some other way. Call loss.backward(), or use Newton, HessianFree or LBFGS."
            )
        objective.move_to(point)
        reader = LossReader(tape, point.x.dtype, expected)
        self.terms = reader.terms()
        graph, x = reader.graph, point.x
        pieces = [piece for term in self.terms for piece in term.pieces(graph)]
        penalties = [piece for piece in pieces if piece.is_penalty(graph)]
        rows = [piece for piece in pieces if not piece.is_penalty(graph)]
        self.exact_jacobian = AutogradJacobian(objective, point, graph, rows)
        self.residual = torch.cat([x.new_zeros(0), *(term.residual.flatten() for term in rows)])

        self.ridge = torch.zeros_like(x)
        for term in penalties:
            self.ridge += AutogradJacobian(objective, point, graph, [term]).transposed(term.root.flatten()).abs()
        decay = objective.penalties.decay
        self.ridge = self.ranks.mean(self.ridge) + (0 if decay is None else decay)
        self._has_remainder = bool(penalties) or decay is not None or not (reader.exact and all(t.exact for t in rows))

        self._room = memory_limit / x.element_size()
        self._use_kernel = self.ranks.count == 1 and 0 < len(self.residual) < len(x) > _FEW_PARAMETERS
        side = len(self.residual) if self._use_kernel else len(x)
        whole = None if self._has_remainder or self.ranks.count > 1 else self.residual
        stored = store_jacobian(self.exact_jacobian, memory_limit, whole) if side * side <= self._room else None
        self._stored = None if self.ranks.any(stored is None, x) else stored
        self.jacobian = self._stored or self.exact_jacobian
        self._kernel: tuple[Tensor, Tensor] | None = None

    @property
    def path(self) -> str:
        return "matrix-free" if self._stored is None else self._stored.path

    def product(self, vector: Tensor) -> Tensor:
        self.objective.products += 1
        return self.ranks.mean(self.jacobian.transposed(self.jacobian.times(vector))).addcmul_(self.ridge, vector)

    def curvature_along(self, vector: Tensor) -> float:
        """vᵀGv, as a sum of squares and so without cancellation."""
        return float(self.ranks.mean(self.jacobian.times(vector).square().sum()) + (self.ridge * vector) @ vector)

    @cached_property
    def typical_curvature(self) -> float:
        """The Rayleigh quotient of the gradient; or, where that is zero, what would give a unit step."""
        direction = self.point.subgradient / self.point.grad_norm
        return self.curvature_along(direction) / float(direction @ direction) or self.point.grad_norm

    def diagonal(self, state: dict[str, Any]) -> Tensor:
        if self._stored is None:
            return estimate_diagonal(self.product, self.point.x, state)
        if self._use_kernel:
            return sum((block.square().sum(0) for block in self._stored.blocks()), self.ridge)
        return self._gram.diagonal() + self.ridge

    def acceleration_gradient(self, velocity: Tensor) -> Tensor:
        """Jᵀr″, with r″ the residuals' second derivative along the velocity."""
        return self.ranks.mean(self.jacobian.transposed(self.exact_jacobian.second_derivative(velocity)))

    def model_error_gradient(self, end: Point) -> Tensor | None:
        """Jᵀe, with e the residuals at `end` less their linear model. None unless J is stored and r is plain."""
        if self._stored is None or self.ranks.any(not all(term.is_square for term in self.terms), end.x):
            return None
        residual = GaussNewtonMatrix(self.objective, end, memory_limit=0).residual
        if self.ranks.any(residual.shape != self.residual.shape, end.x):
            return None
        error = residual - self.residual - self._stored.times(end.x - self.point.x)
        return self.ranks.mean(self._stored.transposed(error))

    @cached_property
    def _gram(self) -> Tensor:
        """The upper triangle of JᵀJ."""
        assert self._stored is not None
        return self.ranks.mean(upper_normal_matrix(self._stored, self.point.x))

    @cached_property
    def _remainder(self) -> Tensor:
        """The part of the gradient that is not Jᵀr."""
        if not self.ranks.any(self._has_remainder, self.point.x):
            return torch.zeros_like(self.point.x)
        return self.point.gradient - self.ranks.mean(self.jacobian.transposed(self.residual))

    @cached_property
    def triangle(self) -> Tensor:
        """R of [J r] = QR."""

        def with_residual() -> Iterator[Tensor]:
            assert self._stored is not None
            start = 0
            for block in self._stored.blocks():
                yield torch.cat([block, self.residual[start : start + len(block), None]], 1)
                start += len(block)

        size, x = len(self.point.x) + 1, self.point.x
        triangle = triangular_factor(with_residual(), size, x)
        if self.ranks.count == 1:
            return triangle
        return triangular_factor(self.ranks.gather(triangle / math.sqrt(self.ranks.count)), size, x)

    def solver(self, damping: Tensor, free: Tensor | None = None) -> Solver | None:
        """Factor G + diag(damping) on the `free` coordinates. None if it needs more damping."""
        shift = self.ridge + damping
        mask = torch.ones_like(shift) if free is None else free.to(shift.dtype)
        if self._stored is None:
            return self._iterative_solver(damping, mask)
        if not self._use_kernel:
            return self._gram_solver(shift, mask, masked=free is not None)
        solver = self._kernel_solver(shift, mask)
        affordable = len(shift) ** 2 <= self._room
        return self._qr_solver(shift, mask) if solver is None and affordable else solver

    def _gram_solver(self, shift: Tensor, mask: Tensor, masked: bool) -> Solver | None:
        matrix = self._gram * mask * mask[:, None] if masked else self._gram
        diagonal = matrix.diagonal() + shift
        unused = diagonal == 0
        if (factor := shifted_cholesky(matrix, shift + unused)) is not None:
            epsilon = torch.finfo(shift.dtype).eps
            least_pivot = math.sqrt(epsilon) if len(shift) <= _FEW_PARAMETERS else 30 * epsilon
            if (factor.diagonal()[: len(shift)].square() / (diagonal + unused)).min() >= least_pivot:
                return lambda gradient: -cholesky_solve(factor, self._own(gradient) * mask)
        return self._qr_solver(shift, mask)

    def _own(self, gradient: Tensor | None) -> Tensor:
        return self.point.gradient if gradient is None else gradient

    def _qr_solver(self, shift: Tensor, mask: Tensor) -> Solver | None:
        if len(shift) > _MOST_QR_PARAMETERS:
            return None
        matrix = torch.cat([self.triangle[:-1, :-1] * mask, shift.sqrt().diag()])
        if not math.isfinite(largest(matrix)):
            return None
        solve = least_squares_solver(matrix, torch.cat([self.triangle[:-1, -1], torch.zeros_like(shift)]))
        return lambda gradient: (
            mask * solve((self._remainder if gradient is None else gradient) * mask, gradient is None)
        )

    def _kernel_solver(self, shift: Tensor, mask: Tensor) -> Solver | None:
        """By Woodbury's identity, in which the damping is inverted and so cannot be zero."""
        assert self._stored is not None
        jacobian = self._stored
        if (least := float(shift.min())) == 0:
            least = 100 * torch.finfo(shift.dtype).eps * self.typical_curvature
            shift = shift + least
        weights = least / shift * mask
        if self._kernel is None or not torch.allclose(self._kernel[0], weights, 4 * torch.finfo(shift.dtype).eps, 0):
            self._kernel = weights, upper_kernel(jacobian, weights)
        if (factor := shifted_cholesky(self._kernel[1], least)) is None:
            return None

        def solve(gradient: Tensor | None) -> Tensor:
            if gradient is None and not self._has_remainder:
                return -weights * jacobian.transposed(cholesky_solve(factor, self.residual))
            direct = (self._remainder if gradient is None else gradient) * weights / least
            rows = (self.residual if gradient is None else 0) - jacobian.times(direct)
            return -direct - weights * jacobian.transposed(cholesky_solve(factor, rows))

        return solve

    def _iterative_solver(self, damping: Tensor, mask: Tensor) -> Solver:
        def product(vector: Tensor) -> Tensor:
            return self.product(vector).addcmul_(damping, vector) * mask

        max_iter = min(2 * len(mask) + 10, _CG_MAX_ITER)
        return lambda gradient: (
            conjugate_gradient(product, self._own(gradient) * mask, tolerance=_CG_TOLERANCE, max_iter=max_iter).step
        )
