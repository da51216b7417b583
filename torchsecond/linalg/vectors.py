"""Vector helpers that neither overflow nor wait for the device more than once."""

import math

import torch
from torch import Tensor


def read(*scalars: Tensor) -> list[float]:
    """Bring several device scalars to the host in one transfer."""
    return torch.stack(scalars).tolist()


def largest(vector: Tensor) -> float:
    """The largest absolute value of an entry; NaN if any entry is NaN."""
    low, high = read(*vector.aminmax())
    return max(-low, high)


def binary_scale(size: float) -> float:
    """The largest power of two up to `size`; 0.5 if that is zero or not finite.

    Dividing by it brings numbers of that size near 1, and rounds nothing.
    """
    _, exponent = math.frexp(size)
    return math.ldexp(0.5, exponent)


def norm(vector: Tensor) -> float:
    """The Euclidean norm, also where the sum of squares would overflow or underflow."""
    return float(norm_on_device(vector))


def norm_on_device(vector: Tensor) -> Tensor:
    """As `norm`, but as a scalar tensor, so without a wait for the device."""
    size = vector.abs().amax().clamp_min(torch.finfo(vector.dtype).tiny)
    return size * torch.linalg.vector_norm(vector / size)


def random_like(vector: Tensor, seed: int) -> Tensor:
    """Standard normal draws with the shape, dtype and device of `vector`.

    They come from a generator of their own, so they leave the user's random stream alone and are
    the same in every process.
    """
    generator = torch.Generator(vector.device).manual_seed(seed)
    return torch.randn(vector.shape, generator=generator, dtype=vector.dtype, device=vector.device)


def identity_rows(start: int, stop: int, size: int, like: Tensor) -> Tensor:
    """The slice [start:stop] of the (size, size) identity, in the dtype and device of `like`."""
    rows = like.new_zeros(min(stop, size) - start, size)
    rows.diagonal(start).fill_(1)
    return rows
