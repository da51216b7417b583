"""Anderson's (1965) acceleration of a fixed-point iteration."""

import torch
from torch import Tensor


class AndersonMixer:
    """Mixes the images so far in the proportions that make their misfits, times `weights`, cancel best."""

    def __init__(self, weights: Tensor) -> None:
        self._weights = weights
        self._images: list[Tensor] = []
        self._misfits: list[Tensor] = []

    def next(self, point: Tensor, image: Tensor) -> Tensor:
        misfit = (image - point) * self._weights
        self._images.append(image)
        self._misfits.append(misfit)
        if len(self._images) == 1:
            return image
        changes = misfit - torch.stack(self._misfits[:-1])
        lengths = changes.norm(dim=1).clamp_min(torch.finfo(misfit.dtype).tiny)
        changes /= lengths[:, None]
        gram = changes @ changes.mT
        gram.diagonal().add_(100 * torch.finfo(misfit.dtype).eps)
        shares = torch.linalg.solve_ex(gram, changes @ misfit).result / lengths
        return image - shares @ (image - torch.stack(self._images[:-1]))
