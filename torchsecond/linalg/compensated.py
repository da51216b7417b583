"""A matrix-vector product Av as accurate as if float64 had twice its digits.

1. Write each product Aᵢⱼvⱼ exactly, as its rounded value plus its rounding error (Dekker 1971).
2. Split each rounded value into a leading part and a small rest, such that a row's leading parts
   can be summed without error (the extraction of Rump, Ogita and Oishi 2008).
3. Add the rests and the errors. They are so small that their own rounding does not matter.
"""

import math

import torch
from torch import Tensor

# Veltkamp's factor 2^⌈p/2⌉ + 1, for float64's significand of p = 53 bits.
_SPLITTER = 2.0**27 + 1


def _split(values: Tensor) -> tuple[Tensor, Tensor]:
    """High and low parts that sum to the values. Each has 26 bits, so their products are exact."""
    high = _SPLITTER * values
    high = high - (high - values)
    return high, values - high


def accurate_product(matrix: Tensor, vector: Tensor) -> Tensor:
    """Av as (m,), for a float64 matrix (m, n) and vector (n,)."""
    matrix_high, matrix_low = _split(matrix)
    vector_high, vector_low = _split(vector)
    rounded = matrix * vector
    # Each partial sum is exact only in this order.
    errors = matrix_high * vector_high - rounded
    errors = errors + matrix_high * vector_low
    errors = errors + matrix_low * vector_high
    errors = errors + matrix_low * vector_low

    # For each row, a power of two that exceeds every partial sum of its products.
    largest_exponents = torch.frexp(rounded.abs().amax(1, keepdim=True)).exponent
    extra_bits = math.ceil(math.log2(len(vector) + 2))
    bound = torch.exp2((largest_exponents + extra_bits).to(matrix.dtype))
    # Adding and subtracting it rounds the row to multiples of one unit, so their sum is exact.
    leading = (bound + rounded) - bound
    return leading.sum(1) + ((rounded - leading) + errors).sum(1)
