"""A scale for the damping that has no units, and keeps parameters from flying off.

A move v costs λ·Σ scaleᵢ·vᵢ² in the damped problem. Marquardt's scale is diag(JᵀJ), which has the
right units. But if a parameter's column of J fades, as the rate of a decay's does when it grows,
that parameter costs nothing to move and may never come back. So the scale has a floor:

    scaleᵢ = max(diag(JᵀJ)ᵢ, priceᵢ / xᵢ²).

The *price* is thus the least cost, at λ = 1, of changing a parameter by its own size. It is a
multiple of the residuals' sum of squares. Both the diagonal and |x| are running maxima.

One parameter may be the *leader*, with a price of zero. It is the one that alone would lower the
loss most, if that makes it grow. Typically it is a height that started far too low. With a price it
would grow slowly, and meanwhile the others would distort the curve in its place.

The optimizer and the batches of curves share these functions. The last dimension of each tensor
counts the parameters.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The price, in sums of squares. With 1, the other parameters drift before the leader has grown.
# With more than this, progress along a curved valley is slower.
_PRICE_OF_OWN_SIZE = 8.0
# A leader's column of J must have at least this cosine with the residuals. On a plateau none does,
# and the best of them would otherwise fly off. A higher limit would deny the lead to a parameter
# in a narrow valley, such as the intercept of a line whose x values are years.
_LEAST_COSINE_TO_LEAD = 0.001


class RunningMaxima(NamedTuple):
    """What `unit_free_scale` remembers of earlier iterations. Both have the parameters' shape."""

    diagonal: Tensor
    magnitudes: Tensor
    """Of |x|, but zero for a parameter that began at zero."""


def running_maxima(diagonal: Tensor, x: Tensor, last: RunningMaxima | None) -> RunningMaxima:
    if last is None:
        return RunningMaxima(diagonal, x.abs())
    # The old diagonal is halved at each iteration, so that a poor start is forgotten.
    return RunningMaxima(
        diagonal=torch.maximum(diagonal, last.diagonal * 0.5),
        # The sign keeps a magnitude of zero at zero.
        magnitudes=torch.maximum(x.abs() * last.magnitudes.sign(), last.magnitudes),
    )


def size_prices(diagonal: Tensor, gradient: Tensor, x: Tensor, sum_of_squares: Tensor) -> Tensor:
    """Each parameter's price. `sum_of_squares` has a last dimension of 1, or none."""
    # |gᵢ|/√diagᵢ is ‖r‖ times the cosine of column i with r. Half its square is what parameter i
    # alone would take off the loss.
    projection = (gradient * diagonal.rsqrt()).abs_().nan_to_num_(0, 0)
    least_projection = sum_of_squares.sqrt() * _LEAST_COSINE_TO_LEAD
    is_trailing = projection < torch.maximum(projection.amax(-1, keepdim=True), least_projection)
    is_not_growing = gradient * x >= 0.0
    pays = is_trailing | is_not_growing
    return pays * (sum_of_squares * _PRICE_OF_OWN_SIZE)


def unit_free_scale(largest: RunningMaxima, prices: Tensor) -> Tensor:
    """The scale. A parameter that began at zero has no size, and so no floor."""
    floor = (prices.sqrt() / largest.magnitudes).square_().nan_to_num_(0, 0)
    scale = torch.maximum(largest.diagonal, floor)
    # A scale of zero belongs to a parameter without any effect, for which any scale serves.
    return scale.masked_fill_(scale.logical_not(), 1)
