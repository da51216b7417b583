"""The families that have a parameter of their own. They are made of partials, so that a fit can be pickled."""

import dataclasses
import math
from functools import partial

import torch
from torch import Tensor

from torchsecond.losses.families import FAMILIES, Family, Likelihood, Link, is_count, is_positive


def _negative_binomial_loss(theta: float, mu: Tensor, y: Tensor) -> Tensor:
    return (y + theta) * torch.log1p(mu / theta) - torch.xlogy(y, mu)


def _negative_binomial_variance(theta: float, mu: Tensor) -> Tensor:
    return mu * (1 + mu.abs() / theta)


def _negative_binomial_log_likelihood(theta: float, mu: Tensor, y: Tensor, weights: Tensor, _: Tensor) -> Tensor:
    orders = torch.lgamma(y + theta) - math.lgamma(theta) - torch.lgamma(y + 1) - y * math.log(theta)
    return weights * (orders - _negative_binomial_loss(theta, mu, y))


def negative_binomial(theta: float) -> Family:
    """With variance μ + μ²/θ."""
    loss, variance = partial(_negative_binomial_loss, theta), partial(_negative_binomial_variance, theta)
    log_likelihood = partial(_negative_binomial_log_likelihood, theta)
    return Family("negative_binomial", loss, variance, "log", is_count, "zero or positive", False, log_likelihood)


def _tweedie_loss(power: float, mu: Tensor, y: Tensor) -> Tensor:
    return mu ** (2 - power) / (2 - power) - y * torch.where(y > 0, mu, 1) ** (1 - power) / (1 - power)


def _tweedie_variance(power: float, mu: Tensor) -> Tensor:
    return mu.sign() * mu.abs() ** power


def _tweedie_log_likelihood(power: float, mu: Tensor, y: Tensor, weights: Tensor, dispersion: Tensor) -> Tensor:
    """The series of the compound Poisson-gamma law is Wright's function (Dunn and Smyth 2005)."""
    from scipy.special import log_wright_bessel

    phi, alpha, positive = dispersion / weights, (2 - power) / (1 - power), torch.where(y > 0, y, 1)
    argument = ((power - 1) / positive) ** alpha / ((2 - power) * phi ** (1 - alpha))
    series = torch.from_numpy(log_wright_bessel(-alpha, 0, argument.cpu().numpy())).to(y)
    return torch.where(y > 0, series - positive.log(), 0) - _tweedie_loss(power, mu, y) / phi


def tweedie(power: float) -> Family:
    """With variance μ to this power."""
    if not (power == 0 or 1 <= power < math.inf):
        raise ValueError(f"power must be 0, or 1 or more, but is {power}. Between 1 and 2 it allows exact zeros.")
    if named := {0: "gaussian", 1: "quasipoisson", 2: "gamma", 3: "inverse_gaussian"}.get(power):  # type: ignore[call-overload]
        return FAMILIES[named]
    loss, variance = partial(_tweedie_loss, power), partial(_tweedie_variance, power)
    family = Family("tweedie", loss, variance, "log", is_positive, "positive", has_dispersion=True)
    density = partial(_tweedie_log_likelihood, power)
    return (
        family
        if power > 2
        else dataclasses.replace(family, accepts=is_count, responses="zero or positive", log_likelihood=density)
    )


def likelihood_of(
    family: Family | str, link: Link | str | None, theta: float | None, power: float | None
) -> Likelihood:
    """A negative binomial without its θ gets a stand-in."""
    for name, value, owner in (("theta", theta, "negative_binomial"), ("power", power, "tweedie")):
        if value is not None and family != owner:
            raise ValueError(f"{name} has no effect unless family={owner!r}. Remove it.")
    if family == "tweedie":
        if power is None:
            raise ValueError('family="tweedie" needs power=, such as 1.5 for amounts with exact zeros.')
        return Likelihood.of(tweedie(float(power)), link or "log")
    if theta is not None and not 0 < theta < math.inf:
        raise ValueError(f'theta must be positive and finite, but is {theta}. Its limit is family="poisson".')
    return Likelihood.of(negative_binomial(float(theta or 1)) if family == "negative_binomial" else family, link)
