"""Minimises the damped model within a given subspace, and then along one further direction.

`systems.low_rank` scales the problem and finds the subspace. The model to be minimised is

    ‖Bt + r‖²/2 + cᵀt + λ‖t‖²/2.

    w    (n,)      the scale of each coordinate: the step in the parameters is s = w∘t
    λ              the least entry of the shift; w is chosen so that w²∘shift = λ
    B    (m, n)    J·diag(w)
    r    (m,)      the residuals
    c    (n,)      w times the part of the gradient that is not Jᵀr
    Q    (k, n)    the subspace's basis, with orthonormal rows
    Y    (m, k)    the basis's images BQᵀ

1. Within the basis. Put t = Qᵀz, and solve (YᵀY + λI)z = −Yᵀr − Qc.
2. Along one further direction. From the exact J, take the model's gradient at that t, and let o be
   its part outside the basis. The direction is

       d = −o + Qᵀa,    with a = (YᵀY + λI)⁻¹YᵀBo.

   This a makes d conjugate to the basis: Q(BᵀB + λI)d = 0. So a move along d leaves the minimum
   within the basis intact, and one exact line search suffices. Along d the model's slope is −‖o‖²
   and its curvature is ‖Bd‖² + λ(‖o‖² + ‖a‖²), so the move's length is ‖o‖² over that curvature.

The result minimises the exact model over the basis and o together. If stage 1 gives t = 0, then o
is the gradient itself. So the step is a descent direction, and vanishes only where the gradient
does. A poor basis costs iterations and nothing else.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation
from torchsecond.jacobian.compression import CompressedJacobian
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.least_squares import triangular_factor, upper_gram
from torchsecond.linalg.symmetric import cholesky_solve, shifted_cholesky
from torchsecond.linalg.vectors import read


class Subspace(NamedTuple):
    """The directions in which B is not small beside √λ."""

    weights: Tensor
    """w, as (n,). It is zero for a coordinate that is not free."""
    damping: float
    """The λ for which the basis was found. It serves any larger one."""
    trace: float
    """An estimate of the trace of BᵀB."""
    compressed: CompressedJacobian
    """B in fewer coordinates, with the maps to and from them."""
    basis: Tensor
    """Q in the compressed coordinates, as (k, compressed.size). It may be float32."""
    images: Tensor
    """Y, as (m, k)."""


class SubspaceSolver:
    """A `Solver` for one subspace and one λ."""

    def __init__(
        self, model: Linearisation[StoredJacobian], subspace: Subspace, damping: float
    ) -> None:
        self._model = model
        self._ranks = model.objective.ranks
        self._subspace = subspace
        self._damping = damping
        self._factor = self._triangular_factor()

    def _triangular_factor(self) -> Tensor:
        """The lower triangular L with LLᵀ = YᵀY + λI."""
        images = self._subspace.images
        size = images.shape[1]
        # Forming YᵀY makes an error as large as the rounding in its trace. A smaller λ needs QR.
        if self._damping > torch.finfo(images.dtype).eps * self._subspace.trace:
            gram = self._ranks.mean(upper_gram([images], size, images))
            factor = shifted_cholesky(gram, self._damping)
            if factor is not None:
                return factor
        # Stack Y on √λ·I. The triangle R of that matrix's QR factorisation is Lᵀ.
        blocks = [images]
        if self._ranks.count > 1:
            # Each process's triangle stands in for its rows of Y. The scaling gives their mean YᵀY.
            own_triangle = triangular_factor(blocks, size, images)
            blocks = self._ranks.gather(own_triangle / math.sqrt(self._ranks.count))
        shift_rows = images.new_full((size,), math.sqrt(self._damping)).diag()
        return triangular_factor([torch.cat([*blocks, shift_rows])], size, images).mT

    def __call__(
        self,
        gradient: Tensor | None = None,
        rows: Tensor | None = None,
        stays_in_basis: bool = False,
    ) -> Tensor:
        """The step s, as (n,), for the gradient `gradient` + Jᵀ·`rows`, as for any `Solver`.

        Args:
            stays_in_basis: stop after stage 1, which spares the products with the exact J.
        """
        model = self._model
        weights = self._subspace.weights
        if gradient is None and rows is None:
            gradient = model.remainder
            rows = model.residual
        c = torch.zeros_like(weights) if gradient is None else weights * gradient
        r = torch.zeros_like(model.residual) if rows is None else rows

        z = self._step_in_basis(self._to_basis(c) + self._transposed_product(r))
        t = self._from_basis(z)
        if not stays_in_basis:
            # The model's gradient at t is c + Bᵀ(r + Bt) + λt, and Bt = Yz.
            residual_at_t = r + self._subspace.images @ z
            gradient_at_t = c + weights * model.transposed_product(residual_at_t)
            gradient_at_t = gradient_at_t + self._damping * t
            t += self._further_step(gradient_at_t)
        return weights * t

    def _further_step(self, gradient: Tensor) -> Tensor:
        """Stage 2: the change in t, as (n,), given the model's gradient (n,) after stage 1."""
        # The part inside the basis would be zero if Y were exact. Solving for it refines stage 1,
        # which matters when Y comes from float32.
        inside = self._to_basis(gradient)
        refinement = self._step_in_basis(inside)
        o = gradient - self._from_basis(inside)

        # The image Bd is −Bo + Ya. Its first part gives a, and the second is then added in place.
        image = self._model.jacobian.times(self._subspace.weights * -o)
        a = self._step_in_basis(self._transposed_product(image))
        image += self._subspace.images @ a

        o_square, image_square, a_square = read(o @ o, self._ranks.mean(image @ image), a @ a)
        curvature = image_square + self._damping * (o_square + a_square)
        length = o_square / curvature if curvature > 0 else 0.0
        # This is Qᵀ·refinement + length·d, with one product by Qᵀ.
        return self._from_basis(refinement + length * a) - length * o

    def _step_in_basis(self, gradient: Tensor) -> Tensor:
        """−(YᵀY + λI)⁻¹g, as (k,), for a gradient g of (k,)."""
        return -cholesky_solve(self._factor, gradient)

    def _transposed_product(self, rows: Tensor) -> Tensor:
        """Yᵀu, from (m,) to (k,), averaged over the processes."""
        return self._ranks.mean(rows @ self._subspace.images)

    def _to_basis(self, vector: Tensor) -> Tensor:
        """Qv, from (n,) to (k,)."""
        basis = self._subspace.basis
        compressed = self._subspace.compressed.compress(vector)
        return (basis @ compressed.to(basis.dtype)).to(vector.dtype)

    def _from_basis(self, coefficients: Tensor) -> Tensor:
        """Qᵀz, from (k,) to (n,)."""
        basis = self._subspace.basis
        compressed = coefficients.to(basis.dtype) @ basis
        return self._subspace.compressed.expand(compressed.to(coefficients.dtype))
