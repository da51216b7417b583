"""Vector helpers that neither overflow nor wait for the device more than once."""

import math

import torch
from torch import Tensor


def read(*scalars: Tensor) -> list[float]:
    """Bring several device scalars to the host in one transfer."""
    return torch.stack(scalars).tolist()


def largest(vector: Tensor) -> float:
    """The infinity norm; NaN if any entry is."""
    low, high = read(*vector.aminmax())
    return max(-low, high)


def binary_scale(size: float) -> float:
    """A power of two near `size`. Dividing by it prevents overflow and rounds nothing."""
    return math.ldexp(0.5, math.frexp(size)[1])


def norm(vector: Tensor) -> float:
    """The Euclidean norm, also where the sum of squares would overflow or underflow."""
    return float(norm_on_device(vector))


def norm_on_device(vector: Tensor) -> Tensor:
    size = vector.abs().amax().clamp_min(torch.finfo(vector.dtype).tiny)
    return size * torch.linalg.vector_norm(vector / size)


def random_like(vector: Tensor, seed: int) -> Tensor:
    """Normal draws that leave the user's random stream alone and agree on all ranks."""
    generator = torch.Generator(vector.device).manual_seed(seed)
    return torch.randn(vector.shape, generator=generator, dtype=vector.dtype, device=vector.device)


def identity_rows(start: int, stop: int, size: int, like: Tensor) -> Tensor:
    """Rows `start` to `stop` of the identity matrix of the given size."""
    rows = like.new_zeros(min(stop, size) - start, size)
    rows.diagonal(start).fill_(1)
    return rows
