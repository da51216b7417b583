"""Chooses a line search's next step from two trials, by fitting a polynomial to them.

The cubic matches φ and φ′ at both trials. The quadratic matches φ at both, and φ′ at the better
one. See Nocedal and Wright, Numerical Optimization, section 3.5.
"""

import math

from torchsecond.search.ray import Ray, Trial

# An infinite value says nothing of φ's shape. If no trial has lowered φ yet, the step may have been
# too long by orders of magnitude, so the next is this share of it. Otherwise it is the midpoint.
_SHARE_OF_INFINITE_STEP = 0.1
_MIDPOINT = 0.5


def cubic_minimiser(ray: Ray, a: Trial, b: Trial) -> float:
    """The step at the local minimum of the cubic through two trials, or NaN if it has none.

    This is Nocedal and Wright's equation (3.59), whose symbols d₁ and d₂ are used here.
    """
    width = b.step - a.step
    d1 = a.slope + b.slope - 3 * (ray.change(b) - ray.change(a)) / width
    # The terms under the root are divided by the largest, so that their products cannot overflow.
    scale = max(abs(d1), abs(a.slope), abs(b.slope)) or 1.0
    discriminant = (d1 / scale) * (d1 / scale) - (a.slope / scale) * (b.slope / scale)
    if not discriminant >= 0:
        return math.nan
    d2 = math.copysign(scale * math.sqrt(discriminant), width)
    denominator = b.slope - a.slope + 2 * d2
    if denominator == 0:
        return math.nan
    return b.step - width * ((b.slope + d2 - d1) / denominator)


def step_between(ray: Ray, low: Trial, high: Trial, fractions: tuple[float, float]) -> float:
    """An estimate of the step between two trials at which φ is least.

    Args:
        low: the better trial. Its step may be the shorter or the longer of the two.
        high: the other trial.
        fractions: the least and the most of the way from `low` to `high` that an estimate from a
            polynomial may lie. They make sure that the interval shrinks.
    """
    width = high.step - low.step
    if math.isinf(high.value):
        fraction = _SHARE_OF_INFINITE_STEP if low.step == 0 else _MIDPOINT
        return low.step + width * fraction

    fraction = (cubic_minimiser(ray, low, high) - low.step) / width
    rise = ray.change(high) - ray.change(low)
    linear_fall = -low.slope * width  # How far the tangent at `low` falls on the way to `high`.
    if rise > 0 and linear_fall > 0:
        # The cubic alone retreats slowly from a steep rise. So if the quadratic's minimum is nearer
        # to `low`, take the mean of the two, as Moré and Thuente (1994) do.
        quadratic_fraction = linear_fall / (2 * (rise + linear_fall))
        if math.isnan(fraction):
            fraction = quadratic_fraction
        elif not fraction < quadratic_fraction:
            fraction = (fraction + quadratic_fraction) / 2

    if math.isnan(fraction):
        return low.step + width * _MIDPOINT
    least, most = fractions
    return low.step + width * min(max(fraction, least), most)
