"""The families that have a parameter of their own.

They are made of partials, so that a fit can be pickled. Pickles name the private functions.
"""

import dataclasses
import math
from functools import partial

import torch
from torch import Tensor

from torchsecond.losses.families import FAMILIES, Family, Likelihood, Link, is_count, is_positive

# From here on, Stirling's series to its first correction is exact to eleven decimals.
_MIN_THETA_FOR_STIRLING = 1e3
_FAMILIES_BY_POWER = {0.0: "gaussian", 2.0: "gamma", 3.0: "inverse_gaussian"}


def _negative_binomial_loss(theta: float, mu: Tensor, y: Tensor) -> Tensor:
    """(y + θ)·log(1 + μ/θ) − y·log μ, arranged so that large counts do not cancel."""
    positive_mu = torch.where(y > 0, mu, 1)
    return theta * torch.log1p(mu / theta) + y * (
        torch.log1p(theta / positive_mu) - math.log(theta)
    )


def _negative_binomial_variance(theta: float, mu: Tensor) -> Tensor:
    return mu * (1 + mu.abs() / theta)


def _negative_binomial_log_likelihood(
    theta: float,
    mu: Tensor,
    y: Tensor,
    weights: Tensor,
    _: Tensor,
) -> Tensor:
    # log(Γ(y + θ) / (Γ(θ)·θʸ)), whose terms cancel for a large θ.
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
    positive_mu = torch.where(y > 0, mu, 1)
    if power == 1:
        return mu - y * positive_mu.log()
    return mu ** (2 - power) / (2 - power) - y * positive_mu ** (1 - power) / (1 - power)


def _tweedie_variance(power: float, mu: Tensor) -> Tensor:
    return mu.sign() * mu.abs() ** power


def _tweedie_log_likelihood(
    power: float,
    mu: Tensor,
    y: Tensor,
    weights: Tensor,
    dispersion: Tensor,
) -> Tensor:
    """The series of the compound Poisson-gamma law is Wright's function (Dunn and Smyth 2005).

    At a power of 1 the law lives on the multiples of the dispersion. As in statsmodels, it is then
    Poisson's log-likelihood over the dispersion.
    """
    from scipy.special import log_wright_bessel

    phi = dispersion / weights
    if power == 1:
        return -(_tweedie_loss(power, mu, y) + torch.lgamma(y + 1)) / phi
    alpha = (2 - power) / (1 - power)
    positive_y = torch.where(y > 0, y, 1)
    argument = ((power - 1) / positive_y) ** alpha / ((2 - power) * phi ** (1 - alpha))
    series = torch.from_numpy(log_wright_bessel(-alpha, 0, argument.cpu().numpy())).to(y)
    return torch.where(y > 0, series - positive_y.log(), 0) - _tweedie_loss(power, mu, y) / phi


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
    """From `fit_glm`'s arguments. A negative binomial without its θ gets a stand-in."""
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
