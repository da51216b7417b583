"""The maximum-likelihood θ of the negative binomial, with the means held fixed.

The variance is μ + μ²/θ, so θ matters only beside μ. With u = (y − μ)/(μ + θ) and
d(x) = ψ(x) − log x, where ψ is the digamma function, a row's *score*, the derivative of its
log-likelihood in θ, is

    d(y + θ) − d(θ) + log(1 + u) − u.

For a large θ both differences cancel, so there they are taken from their series. The search
moves θ uphill by factors of ten until the summed score changes sign, and Brent's method then finds
the root in log θ.
"""

import math

import torch
from torch import Tensor

from torchsecond.glm.model import Model

# The search stops here where the likelihood rises as θ → 0, as it does if every count is zero.
_MIN_THETA = 1e-8
# With θ this many times the largest count, the variance is Poisson's to seven digits.
_MAX_THETA_PER_COUNT = 1e7
# The search for a change of sign moves by this step in log θ.
_LOG_STEP = math.log(10)
# The root is found to this in log θ, well within what counts as settled below.
_LOG_TOLERANCE = 1e-12
# From here on, the series of d to its fourth power is exact to ten digits, as is the difference.
_MIN_THETA_FOR_SERIES = 100
# Below this, four terms of the series of log(1 + u) − u are exact to twelve digits.
_MAX_RATIO_FOR_SERIES = 1e-3
# θ has settled when it changes no variance by more than about this share.
_VARIANCE_TOLERANCE = 1e-9


def max_theta(model: Model) -> float:
    """The θ that stands for infinity."""
    return _MAX_THETA_PER_COUNT * max(1.0, float(model.data.y.max()))


def has_settled(model: Model, theta: float, next_theta: float) -> bool:
    """Whether the two give the same variances, and agree on whether θ is infinite."""
    mean = model.mean_over_rows(model.data.y)
    excess_share = mean / (mean + theta)  # Of the variance, beyond Poisson's.
    is_close = excess_share * abs(math.log(next_theta / theta)) <= _VARIANCE_TOLERANCE
    return is_close and (theta == max_theta(model)) == (next_theta == max_theta(model))


def best_theta(model: Model, eta: Tensor, guess: float) -> float:
    """The nearest maximum uphill from `guess`, or the limit that the likelihood rises towards."""
    from scipy.optimize import brentq

    y, weights, _ = model.data
    mu = model.likelihood.link.inverse(eta)

    def score(log_theta: float) -> float:
        return float(weights @ _scores(math.exp(log_theta), mu, y))

    near = math.log(guess)
    is_rising = score(near) >= 0
    limit = max_theta(model) if is_rising else _MIN_THETA
    end = math.log(limit)
    while near != end:
        far = min(near + _LOG_STEP, end) if is_rising else max(near - _LOG_STEP, end)
        if (score(far) >= 0) != is_rising:
            return math.exp(brentq(score, near, far, xtol=_LOG_TOLERANCE))
        near = far
    return limit


def _scores(theta: float, mu: Tensor, y: Tensor) -> Tensor:
    """The derivative in θ of each row's log-likelihood."""
    shifted = y + theta
    # `rise` is d(y + θ) − d(θ).
    if theta < _MIN_THETA_FOR_SERIES:
        rise = torch.digamma(shifted) - torch.digamma(y.new_full((), theta))
        rise = rise - torch.log1p(y / theta)
    else:
        # d(x) = −1/(2x) − 1/(12x²) + 1/(120x⁴) − …
        first = y / (theta * shifted)  # 1/θ − 1/(y + θ)
        second = first * (1 / theta + 1 / shifted)  # 1/θ² − 1/(y + θ)²
        fourth = second * (theta**-2 + shifted**-2)  # 1/θ⁴ − 1/(y + θ)⁴
        rise = first / 2 + second / 12 - fourth / 120

    u = (y - mu) / (mu + theta)
    # log(1 + u) − u = −u²/2 + u³/3 − u⁴/4 + u⁵/5 − …, and 1 + u = (y + θ)/(μ + θ).
    series = u.square() * (-1 / 2 + u * (1 / 3 + u * (-1 / 4 + u / 5)))
    direct = torch.log(shifted / (mu + theta)) - u
    return rise + torch.where(u.abs() < _MAX_RATIO_FOR_SERIES, series, direct)
