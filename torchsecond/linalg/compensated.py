"""A matrix-vector product as accurate as if float64 had twice its digits."""

import math

import torch
from torch import Tensor

_SPLITTER = 2.0**27 + 1


def _halves(values: Tensor) -> tuple[Tensor, Tensor]:
    """Veltkamp's split into parts of 26 bits, whose products are exact."""
    high = _SPLITTER * values
    high = high - (high - values)
    return high, values - high


def accurate_product(matrix: Tensor, vector: Tensor) -> Tensor:
    """Av, from Dekker's exact products and the extraction sum of Rump, Ogita and Oishi."""
    (a, b), (c, d), rounded = _halves(matrix), _halves(vector), matrix * vector
    errors = ((a * c - rounded) + a * d + b * c) + b * d
    exponents = torch.frexp(rounded.abs().amax(1, keepdim=True)).exponent + math.ceil(
        math.log2(len(vector) + 2)
    )
    anchor = torch.exp2(exponents.to(matrix.dtype))
    # These are all multiples of one unit, so their sum is exact in any order.
    leading = (anchor + rounded) - anchor
    return leading.sum(1) + ((rounded - leading) + errors).sum(1)
