"""Exponential families and links (McCullagh and Nelder 1989).

η is the linear predictor, μ the mean and y the response. A *link* g ties them by η = g(μ). A
*family* gives the loss of (μ, y) and the variance function V(μ). `likelihood.py` pairs the two.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

Unary = Callable[[Tensor], Tensor]
Binary = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Link:
    """A link function, written in differentiable torch operations.

    Attributes:
        name: as shown in summaries.
        link: η from μ.
        inverse: μ from η.

    Example:
        >>> cube = ts.losses.Link("cube root", lambda mu: mu ** (1 / 3), lambda eta: eta**3)
        >>> round(ts.fit_glm([0, 1], [1, 8], "poisson", cube).coef.item(), 6)
        1.0
    """

    name: str
    link: Unary
    inverse: Unary


@dataclass(frozen=True)
class Family:
    """A response distribution, written in differentiable torch operations.

    Attributes:
        name: as shown in summaries.
        loss: of (μ, y); the negative log-likelihood at unit dispersion, up to any term in y alone.
        variance: of μ.
        link: the default link, or its name.
        accepts: of y; which responses are possible.
        responses: the same in words, for error messages.
        has_dispersion: whether `fit_glm` estimates a dispersion, instead of taking it to be 1.
        log_likelihood: of (μ, y, weights, dispersion), per row. If None, AIC and BIC are NaN.

    Example:
        >>> def loss(mu, y):
        ...     return y / mu + mu.log()
        >>> waits = ts.losses.Family("exponential", loss, variance=torch.square, link="log")
        >>> round(ts.fit_glm([0, 0, 1], [1, 3, 9], waits).predict()[0].item(), 6)
        2.0
    """

    name: str
    loss: Binary
    variance: Unary
    link: Link | str = "identity"
    accepts: Unary = field(default=torch.isfinite)
    responses: str = "finite"
    has_dispersion: bool = False
    log_likelihood: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor] | None = None


def is_count(y: Tensor) -> Tensor:
    """Which responses are finite and not negative. They need not be whole, so rates pass too."""
    return (y >= 0) & (y < math.inf)


def is_positive(y: Tensor) -> Tensor:
    return (y > 0) & (y < math.inf)


def _gaussian_loss(mu: Tensor, y: Tensor) -> Tensor:
    return (mu - y).square() / 2


def _gaussian_log_likelihood(mu: Tensor, y: Tensor, weights: Tensor, dispersion: Tensor) -> Tensor:
    standardised_square = weights * (mu - y).square() / dispersion
    return -(standardised_square + torch.log(math.tau * dispersion / weights)) / 2


def _binomial_loss(mu: Tensor, y: Tensor) -> Tensor:
    return -torch.xlogy(y, mu) - torch.xlogy(1 - y, 1 - mu)


def _binomial_log_likelihood(mu: Tensor, y: Tensor, trials: Tensor, _: Tensor) -> Tensor:
    successes = trials * y
    failures = trials * (1 - y)
    log_choices = (
        torch.lgamma(trials + 1) - torch.lgamma(successes + 1) - torch.lgamma(failures + 1)
    )
    return log_choices - trials * _binomial_loss(mu, y)


def _poisson_loss(mu: Tensor, y: Tensor) -> Tensor:
    return mu - torch.xlogy(y, mu)


def _poisson_log_likelihood(mu: Tensor, y: Tensor, weights: Tensor, _: Tensor) -> Tensor:
    return -weights * (_poisson_loss(mu, y) + torch.lgamma(y + 1))


def _gamma_log_likelihood(mu: Tensor, y: Tensor, weights: Tensor, dispersion: Tensor) -> Tensor:
    shape = weights / dispersion
    return shape * (torch.log(shape * y / mu) - y / mu) - torch.lgamma(shape) - torch.log(y)


def _inverse_gaussian_loss(mu: Tensor, y: Tensor) -> Tensor:
    return (y / mu - 1).square() / (2 * y)


def _inverse_gaussian_log_likelihood(
    mu: Tensor,
    y: Tensor,
    weights: Tensor,
    dispersion: Tensor,
) -> Tensor:
    log_normaliser = torch.log(math.tau * dispersion * y**3 / weights) / 2
    return -weights * _inverse_gaussian_loss(mu, y) / dispersion - log_normaliser


_BUILT_IN_LINKS = (
    Link("identity", link=lambda mu: mu, inverse=lambda eta: eta),
    Link("log", link=torch.log, inverse=torch.exp),
    Link("sqrt", link=torch.sqrt, inverse=torch.square),
    Link("inverse", link=torch.reciprocal, inverse=torch.reciprocal),
    Link("inverse_squared", link=lambda mu: mu**-2, inverse=torch.rsqrt),
    Link("logit", link=torch.logit, inverse=torch.sigmoid),
    Link(
        "probit",
        link=torch.special.ndtri,
        inverse=lambda eta: torch.special.erfc(-eta / math.sqrt(2)) / 2,
    ),
    Link(
        "cloglog",
        link=lambda mu: torch.log(-torch.log1p(-mu)),
        inverse=lambda eta: -torch.expm1(-torch.exp(eta)),
    ),
)

_GAUSSIAN = Family(
    "gaussian",
    loss=_gaussian_loss,
    variance=torch.ones_like,
    has_dispersion=True,
    log_likelihood=_gaussian_log_likelihood,
)
_BINOMIAL = Family(
    "binomial",
    loss=_binomial_loss,
    variance=lambda mu: mu * (1 - mu),
    link="logit",
    accepts=lambda y: (y >= 0) & (y <= 1),
    responses="0/1, ±1, bool or proportions",
    log_likelihood=_binomial_log_likelihood,
)
_POISSON = Family(
    "poisson",
    loss=_poisson_loss,
    variance=lambda mu: mu,
    link="log",
    accepts=is_count,
    responses="zero or positive",
    log_likelihood=_poisson_log_likelihood,
)
_GAMMA = Family(
    "gamma",
    loss=lambda mu, y: y / mu + torch.log(mu),
    variance=torch.square,
    link="inverse",
    accepts=is_positive,
    responses="positive",
    has_dispersion=True,
    log_likelihood=_gamma_log_likelihood,
)
_INVERSE_GAUSSIAN = Family(
    "inverse_gaussian",
    loss=_inverse_gaussian_loss,
    variance=lambda mu: mu**3,
    link="inverse_squared",
    accepts=is_positive,
    responses="positive",
    has_dispersion=True,
    log_likelihood=_inverse_gaussian_log_likelihood,
)


def _quasi(family: Family) -> Family:
    """The same loss with a free dispersion. No distribution has that, so there is no likelihood."""
    return replace(family, name=f"quasi{family.name}", has_dispersion=True, log_likelihood=None)


_BUILT_IN_FAMILIES = (
    _GAUSSIAN,
    _BINOMIAL,
    _POISSON,
    _GAMMA,
    _INVERSE_GAUSSIAN,
    _quasi(_BINOMIAL),
    _quasi(_POISSON),
)

LINKS = {link.name: link for link in _BUILT_IN_LINKS}
FAMILIES = {family.name: family for family in _BUILT_IN_FAMILIES}
