"""Anderson's (1965) acceleration of a fixed-point iteration x ← f(x).

Call f(xᵢ) the *image* of the iterate xᵢ, and eᵢ = f(xᵢ) − xᵢ its residual. With k the latest index:

1. Find the coefficients cᵢ that minimise ‖eₖ − Σ cᵢ(eₖ − eᵢ)‖, summing over all i < k.
2. Take f(xₖ) − Σ cᵢ(f(xₖ) − f(xᵢ)) as the next iterate.
"""

import torch
from torch import Tensor

from torchsecond.linalg.rounding import ANDERSON_RIDGE_ROUNDINGS


class AndersonMixer:
    """One accelerated iteration. It keeps every iterate, so it suits short runs.

    Args:
        weights: (n,) factors on the residuals' entries, which define the norm in step 1.
    """

    def __init__(self, weights: Tensor) -> None:
        self._weights = weights
        self._images: list[Tensor] = []
        self._residuals: list[Tensor] = []

    def next(self, point: Tensor, image: Tensor) -> Tensor:
        """The next iterate, given the latest one, x, and its image f(x). All are (n,)."""
        residual = (image - point) * self._weights
        self._images.append(image)
        self._residuals.append(residual)
        if len(self._images) == 1:
            return image

        limits = torch.finfo(residual.dtype)
        differences = residual - torch.stack(self._residuals[:-1])
        lengths = differences.norm(dim=1).clamp_min(limits.tiny)
        differences /= lengths[:, None]
        gram = differences @ differences.mT
        gram.diagonal().add_(ANDERSON_RIDGE_ROUNDINGS * limits.eps)
        coefficients = torch.linalg.solve_ex(gram, differences @ residual).result / lengths
        return image - coefficients @ (image - torch.stack(self._images[:-1]))
