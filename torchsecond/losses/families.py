"""Exponential families and links. η is the linear predictor, μ the mean and y the response."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.losses import tails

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
        >>> cube = ts.losses.Link("cube root", link=lambda mu: mu ** (1 / 3), inverse=lambda eta: eta**3)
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
        >>> waits = ts.losses.Family("exponential", lambda mu, y: y / mu + mu.log(), torch.square, link="log")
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


def _binomial_loss(mu: Tensor, y: Tensor) -> Tensor:
    return -torch.xlogy(y, mu) - torch.xlogy(1 - y, 1 - mu)


def _binomial_log_likelihood(mu: Tensor, y: Tensor, trials: Tensor, _: Tensor) -> Tensor:
    orders = (
        torch.lgamma(trials + 1) - torch.lgamma(trials * y + 1) - torch.lgamma(trials * (1 - y) + 1)
    )
    return orders - trials * _binomial_loss(mu, y)


def _poisson_loss(mu: Tensor, y: Tensor) -> Tensor:
    return mu - torch.xlogy(y, mu)


def _gamma_log_likelihood(mu: Tensor, y: Tensor, weights: Tensor, dispersion: Tensor) -> Tensor:
    shape = weights / dispersion
    return shape * (torch.log(shape * y / mu) - y / mu) - torch.lgamma(shape) - torch.log(y)


def _inverse_gaussian_loss(mu: Tensor, y: Tensor) -> Tensor:
    return (y / mu - 1).square() / (2 * y)


def is_count(y: Tensor) -> Tensor:
    return (y >= 0) & (y < math.inf)


def is_positive(y: Tensor) -> Tensor:
    return (y > 0) & (y < math.inf)


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda mu: mu, lambda eta: eta),
        Link("log", torch.log, torch.exp),
        Link("sqrt", torch.sqrt, torch.square),
        Link("inverse", torch.reciprocal, torch.reciprocal),
        Link("inverse_squared", lambda mu: mu**-2, torch.rsqrt),
        Link("logit", torch.logit, torch.sigmoid),
        Link(
            "probit", torch.special.ndtri, lambda eta: torch.special.erfc(-eta / math.sqrt(2)) / 2
        ),
        Link(
            "cloglog",
            lambda mu: torch.log(-torch.log1p(-mu)),
            lambda eta: -torch.expm1(-torch.exp(eta)),
        ),
    )
}

FAMILIES = {
    family.name: family
    for family in (
        Family(
            "gaussian",
            lambda mu, y: (mu - y).square() / 2,
            torch.ones_like,
            has_dispersion=True,
            log_likelihood=lambda mu, y, w, phi: (
                -(w * (mu - y).square() / phi + torch.log(math.tau * phi / w)) / 2
            ),
        ),
        Family(
            "binomial",
            _binomial_loss,
            lambda mu: mu * (1 - mu),
            "logit",
            lambda y: (y >= 0) & (y <= 1),
            "0/1, ±1, bool or proportions",
            log_likelihood=_binomial_log_likelihood,
        ),
        Family(
            "poisson",
            _poisson_loss,
            lambda mu: mu,
            "log",
            is_count,
            "zero or positive",
            log_likelihood=lambda mu, y, w, _: -w * (_poisson_loss(mu, y) + torch.lgamma(y + 1)),
        ),
        Family(
            "gamma",
            lambda mu, y: y / mu + torch.log(mu),
            torch.square,
            "inverse",
            is_positive,
            "positive",
            has_dispersion=True,
            log_likelihood=_gamma_log_likelihood,
        ),
        Family(
            "inverse_gaussian",
            _inverse_gaussian_loss,
            lambda mu: mu**3,
            "inverse_squared",
            is_positive,
            "positive",
            has_dispersion=True,
            log_likelihood=lambda mu, y, w, phi: (
                -w * _inverse_gaussian_loss(mu, y) / phi - torch.log(math.tau * phi * y**3 / w) / 2
            ),
        ),
    )
}

FAMILIES |= {
    f"quasi{name}": replace(
        FAMILIES[name], name=f"quasi{name}", has_dispersion=True, log_likelihood=None
    )
    for name in ("binomial", "poisson")
}

_USUAL_LINKS = {
    "gaussian": ("identity", "log", "inverse", "sqrt"),
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity", "sqrt"),
    "inverse_gaussian": ("inverse_squared", "inverse", "log", "identity"),
}

LossAndSlope = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class _DirectForm(NamedTuple):
    """Functions of η, for where going through μ would overflow or cancel."""

    loss: Binary
    information: Unary
    loss_and_slope: LossAndSlope | None = None
    """The loss with its derivative, which spares a solver autograd's cost."""


def _gaussian_loss_and_slope(eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    residual = eta - y
    return residual.square() / 2, residual


def _poisson_loss_and_slope(eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    mu = torch.exp(eta)
    return mu - y * eta, mu - y


_DIRECT_FORMS: Mapping[tuple[str, str], _DirectForm] = {
    ("gaussian", "identity"): _DirectForm(
        FAMILIES["gaussian"].loss,
        torch.ones_like,
        _gaussian_loss_and_slope,
    ),
    ("binomial", "logit"): _DirectForm(
        tails.logit_loss,
        tails.logit_information,
        tails.logit_loss_and_slope,
    ),
    ("binomial", "probit"): _DirectForm(tails.probit_loss, tails.probit_information),
    ("binomial", "cloglog"): _DirectForm(tails.cloglog_loss, tails.cloglog_information),
    ("poisson", "log"): _DirectForm(
        lambda eta, y: torch.exp(eta) - y * eta,
        torch.exp,
        _poisson_loss_and_slope,
    ),
    ("gamma", "log"): _DirectForm(lambda eta, y: y * torch.exp(-eta) + eta, torch.ones_like),
    ("inverse_gaussian", "log"): _DirectForm(
        lambda eta, y: (y * torch.exp(-eta) - 1).square() / (2 * y),
        lambda eta: torch.exp(-eta),
    ),
}


class Likelihood(NamedTuple):
    """A family with a link."""

    family: Family
    link: Link

    @classmethod
    def of(cls, family: Family | str, link: Link | str | None) -> "Likelihood":
        if not isinstance(family, Family):
            if family not in FAMILIES:
                names: Any = ", ".join(FAMILIES) + ", negative_binomial and tweedie (in fit_glm)"
                hint = f" {family!r} is a link: pass it as link=." if family in LINKS else ""
                raise ValueError(
                    f"Unknown family {family!r}. Use one of {names}, or a Family.{hint}"
                )
            family = FAMILIES[family]
        link = family.link if link is None else link
        if not isinstance(link, Link):
            if link not in (
                names := _USUAL_LINKS.get(family.name.removeprefix("quasi"), tuple(LINKS))
            ):
                raise ValueError(
                    f"The {family.name} family has no link {link!r}. Use {', '.join(names)}, or a Link."
                )
            link = LINKS[link]
        return cls(family, link)

    @property
    def names(self) -> tuple[str, str]:
        """Of the family and the link; empty for one that the user made, whatever it is called."""
        family, link = self.family.name, self.link.name
        return family if FAMILIES.get(family) is self.family else "", link if LINKS.get(
            link
        ) is self.link else ""

    @property
    def kin(self) -> str:
        """The built-in family that has this one's loss, if any."""
        return self.names[0].removeprefix("quasi")

    @property
    def has_positive_mean(self) -> bool:
        return self.kin not in ("", "gaussian") or self.family.name in (
            "negative_binomial",
            "tweedie",
        )

    @property
    def is_canonical(self) -> bool:
        """Whether the expected and the observed curvature are known to be equal."""
        return all(self.names) and self.family.link == self.link.name

    @property
    def _direct_form(self) -> _DirectForm | None:
        return _DIRECT_FORMS.get((self.kin, self.names[1]))

    @property
    def loss_and_slope(self) -> LossAndSlope | None:
        """A function of (η, y) that gives the loss and its derivative in η, if one is known."""
        direct = self._direct_form
        return None if direct is None else direct.loss_and_slope

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        if direct := self._direct_form:
            return direct.loss(eta, y)
        mu = self.link.inverse(eta)
        return torch.where(self.family.variance(mu) >= 0, self.family.loss(mu, y), math.inf)

    def information(self, eta: Tensor) -> Tensor:
        """The expected second derivative of the loss: (dμ/dη)² / V(μ)."""
        if direct := self._direct_form:
            return direct.information(eta)
        mu, rate = self.rate(eta)
        return (rate * (rate / self.family.variance(mu))).nan_to_num(0)

    def rate(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """μ and dμ/dη."""
        with tracked(eta) as eta:
            mu = self.link.inverse(eta)
            return mu.detach(), torch.autograd.grad(mu, eta, torch.ones_like(mu))[0]

    def __reduce__(self) -> tuple[object, ...]:
        family, link = self.names
        return Likelihood.of, (family or self.family, link or self.link)


@contextmanager
def tracked(eta: Tensor) -> Iterator[Tensor]:
    """A copy of η that autograd follows within the block, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield eta.detach().clone().requires_grad_()


def as_proportions(labels: Tensor) -> Tensor:
    """Labels of ±1 as 0/1. Any others are left as they are."""
    return torch.where((labels.abs() == 1).all(), labels.clamp_min(0), labels)
