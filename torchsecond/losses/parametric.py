"""The families that have a parameter of their own.

They are made of partials, so that a fit can be pickled. Pickles name the private functions.
"""

import dataclasses
import math
from functools import partial

import torch
from torch import Tensor

from torchsecond.losses.families import FAMILIES, Family, Link, is_count, is_positive
from torchsecond.losses.likelihood import Likelihood

# From here on, Stirling's series to its first correction is exact to eleven decimals.
_MIN_THETA_FOR_STIRLING = 1e3
# The terms of Tweedie's series form a bell, which is sampled with a whole stride. The stride is the
# longest that leaves this many terms to a standard deviation of the bell, and at least 1.
_TWEEDIE_TERMS_PER_DEVIATION = 3
# The terms that are summed on each side of the largest. A standard deviation spans fewer than six
# strides, so the sum reaches beyond ten standard deviations.
_TWEEDIE_TERMS_PER_SIDE = 64
# The Tweedie powers that give a built-in family. Power 1 is not Poisson's, as it has a dispersion.
_FAMILIES_BY_POWER = {0.0: "gaussian", 2.0: "gamma", 3.0: "inverse_gaussian"}


def _negative_binomial_loss(theta: float, mu: Tensor, y: Tensor) -> Tensor:
    """(y + θ)·log(1 + μ/θ) − y·log μ, arranged so that large counts do not cancel."""
    # A count of zero has no second term, which must not be NaN at a mean of zero.
    positive_mu = torch.where(y > 0, mu, 1)
    return theta * torch.log1p(mu / theta) + y * (
        torch.log1p(theta / positive_mu) - math.log(theta)
    )


def _negative_binomial_variance(theta: float, mu: Tensor) -> Tensor:
    """Negative for a negative mean, which marks it as out of range."""
    return mu * (1 + mu.abs() / theta)


def _negative_binomial_log_likelihood(
    theta: float,
    mu: Tensor,
    y: Tensor,
    weights: Tensor,
    _: Tensor,
) -> Tensor:
    # `rise` is log(Γ(y + θ) / (Γ(θ)·θʸ)). For a large θ its terms cancel, so both gamma functions
    # are replaced by Stirling's series: log Γ(x) ≈ (x − ½)·log x − x + log √(2π) + 1/(12x).
    if theta < _MIN_THETA_FOR_STIRLING:
        rise = torch.lgamma(y + theta) - math.lgamma(theta) - y * math.log(theta)
    else:
        rise = (y + theta - 0.5) * torch.log1p(y / theta) - y - y / (12 * theta * (y + theta))
    return weights * (rise - torch.lgamma(y + 1) - _negative_binomial_loss(theta, mu, y))


def negative_binomial(theta: float) -> Family:
    """With variance μ + μ²/θ."""
    return Family(
        "negative_binomial",
        loss=partial(_negative_binomial_loss, theta),
        variance=partial(_negative_binomial_variance, theta),
        link="log",
        accepts=is_count,
        responses="zero or positive",
        log_likelihood=partial(_negative_binomial_log_likelihood, theta),
    )


def _tweedie_loss(power: float, mu: Tensor, y: Tensor) -> Tensor:
    # A response of zero has no second term, which must not be NaN at a mean of zero.
    positive_mu = torch.where(y > 0, mu, 1)
    if power == 1:
        return mu - y * positive_mu.log()
    return mu ** (2 - power) / (2 - power) - y * positive_mu ** (1 - power) / (1 - power)


def _tweedie_variance(power: float, mu: Tensor) -> Tensor:
    """Negative for a negative mean, which marks it as out of range."""
    return mu.sign() * mu.abs() ** power


def _tweedie_log_likelihood(
    power: float,
    mu: Tensor,
    y: Tensor,
    weights: Tensor,
    dispersion: Tensor,
) -> Tensor:
    """Of the compound Poisson-gamma law, whose density is a series (Dunn and Smyth 2005).

    At a power of 1 the law lives on the multiples of the dispersion. As in statsmodels, it is then
    Poisson's log-likelihood over the dispersion.
    """
    phi = dispersion / weights
    if power == 1:
        return -(_tweedie_loss(power, mu, y) + torch.lgamma(y + 1)) / phi
    positive_y = torch.where(y > 0, y, 1)
    normaliser = _log_tweedie_series(power, positive_y, phi) - positive_y.log()
    return torch.where(y > 0, normaliser, 0) - _tweedie_loss(power, mu, y) / phi


def _log_tweedie_series(power: float, y: Tensor, phi: Tensor) -> Tensor:
    """log Σ zʲ / (j!·Γ(aj)) over j ≥ 1, for positive y, a power p in (1, 2) and the dispersion φ.

    The response is a sum of j gamma variables, each of shape a = (2 − p)/(p − 1), and
    z = (y/(p − 1))ᵃ / ((2 − p)·φ¹⁺ᵃ). That overflows near p = 1, so the sum is taken in logarithms.

    The terms form a bell in j. For a wide bell, only terms a stride apart are summed, and the sum
    is multiplied by the stride. This is the trapezoid rule, which is very accurate on a bell.
    """
    shape = (2 - power) / (power - 1)
    log_z = shape * torch.log(y / (power - 1)) - math.log(2 - power) - (1 + shape) * phi.log()
    peak = (y ** (2 - power) / ((2 - power) * phi)).round().clamp_min(1)
    deviation = (peak / (1 + shape)).sqrt()
    stride = (deviation / _TWEEDIE_TERMS_PER_DEVIATION).floor().clamp_min(1)

    total = torch.full_like(y, -math.inf)
    for place in range(-_TWEEDIE_TERMS_PER_SIDE, _TWEEDIE_TERMS_PER_SIDE + 1):
        j = peak.add(stride, alpha=place)
        log_term = j * log_z - torch.lgamma(j + 1) - torch.lgamma(shape * j)
        total = torch.where(j >= 1, torch.logaddexp(total, log_term), total)
    return total + stride.log()


def tweedie(power: float) -> Family:
    """With variance μ to this power."""
    if not (power == 0 or 1 <= power < math.inf):
        raise ValueError(
            f"power must be 0, or 1 or more, but is {power}. From 1 up to 2 it allows exact zeros."
        )
    if power in _FAMILIES_BY_POWER:
        return FAMILIES[_FAMILIES_BY_POWER[power]]
    family = Family(
        "tweedie",
        loss=partial(_tweedie_loss, power),
        variance=partial(_tweedie_variance, power),
        link="log",
        accepts=is_positive,
        responses="positive",
        has_dispersion=True,
    )
    if power > 2:
        return family
    return dataclasses.replace(
        family,
        accepts=is_count,
        responses="zero or positive",
        log_likelihood=partial(_tweedie_log_likelihood, power),
    )


def likelihood_of(
    family: Family | str,
    link: Link | str | None,
    theta: float | None,
    power: float | None,
) -> Likelihood:
    """From `fit_glm`'s arguments. A negative binomial whose θ is to be estimated gets θ = 1."""
    if theta is not None and family != "negative_binomial":
        raise ValueError("theta has no effect unless family='negative_binomial'. Remove it.")
    if power is not None and family != "tweedie":
        raise ValueError("power has no effect unless family='tweedie'. Remove it.")
    if family == "tweedie":
        if power is None:
            raise ValueError('family="tweedie" needs power=, such as 1.5 for amounts with zeros.')
        return Likelihood.of(tweedie(float(power)), link or "log")
    if family == "negative_binomial":
        if theta is not None and not 0 < theta < math.inf:
            raise ValueError(
                f'theta must be positive and finite, but is {theta}. Its limit is family="poisson".'
            )
        return Likelihood.of(negative_binomial(float(theta or 1)), link)
    return Likelihood.of(family, link)
