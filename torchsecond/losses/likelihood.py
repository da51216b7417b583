"""A family with a link: the loss and its curvature as functions of the linear predictor η.

The *information* is the expected second derivative of the loss in η, which is (dμ/dη)² / V(μ) for
the mean μ and the family's variance function V. In general both go through μ. The usual pairs also
have a *direct form* in η, for where μ would overflow or cancel.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.losses import tails
from torchsecond.losses.families import FAMILIES, LINKS, Binary, Family, Link, Unary

# The links that each family takes by name. A family that is not listed takes any of `LINKS`.
_USUAL_LINKS = {
    "gaussian": ("identity", "log", "inverse", "sqrt"),
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity", "sqrt"),
    "inverse_gaussian": ("inverse_squared", "inverse", "log", "identity"),
}


class DirectForm(NamedTuple):
    """The formulas of one family and link, written in η without going through μ."""

    loss: Binary
    """Of (η, y)."""
    information: Unary
    """Of η."""
    derivatives: Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]] | None = None
    """Of (η, y): the loss, its slope in η and the information. It spares a solver autograd."""


def _gaussian_derivatives(eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    residual = eta - y
    return residual.square() / 2, residual, torch.ones_like(eta)


def _poisson_derivatives(eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    mu = torch.exp(eta)
    return mu - y * eta, mu - y, mu


_DIRECT_FORMS: Mapping[tuple[str, str], DirectForm] = {
    ("gaussian", "identity"): DirectForm(
        loss=FAMILIES["gaussian"].loss,
        information=torch.ones_like,
        derivatives=_gaussian_derivatives,
    ),
    ("binomial", "logit"): DirectForm(
        loss=tails.logit_loss,
        information=tails.logit_information,
        derivatives=tails.logit_derivatives,
    ),
    ("binomial", "probit"): DirectForm(
        loss=tails.probit_loss,
        information=tails.probit_information,
    ),
    ("binomial", "cloglog"): DirectForm(
        loss=tails.cloglog_loss,
        information=tails.cloglog_information,
    ),
    ("poisson", "log"): DirectForm(
        loss=lambda eta, y: torch.exp(eta) - y * eta,
        information=torch.exp,
        derivatives=_poisson_derivatives,
    ),
    ("gamma", "log"): DirectForm(
        loss=lambda eta, y: y * torch.exp(-eta) + eta,
        information=torch.ones_like,
    ),
    ("inverse_gaussian", "log"): DirectForm(
        loss=lambda eta, y: (y * torch.exp(-eta) - 1).square() / (2 * y),
        information=lambda eta: torch.exp(-eta),
    ),
}


class Likelihood(NamedTuple):
    """A family with a link. Its methods work on each entry of η separately."""

    family: Family
    link: Link

    @classmethod
    def of(cls, family: Family | str, link: Link | str | None) -> "Likelihood":
        """From objects or names. Without a link, the family's own is used."""
        if not isinstance(family, Family):
            family = _family_named(family)
        if link is None:
            link = family.link
        if not isinstance(link, Link):
            link = _link_named(link, family)
        return cls(family, link)

    @property
    def family_name(self) -> str:
        """Empty unless it is one of `FAMILIES`: a user's family may have any name."""
        name = self.family.name
        return name if FAMILIES.get(name) is self.family else ""

    @property
    def link_name(self) -> str:
        """Empty unless it is one of `LINKS`."""
        name = self.link.name
        return name if LINKS.get(name) is self.link else ""

    @property
    def loss_name(self) -> str:
        """`family_name`, but a quasi family goes by the name of the one whose loss it has."""
        return self.family_name.removeprefix("quasi")

    @property
    def is_least_squares(self) -> bool:
        return self.family_name == "gaussian" and self.link_name == "identity"

    @property
    def has_positive_mean(self) -> bool:
        """Whether the family is known to allow only means above zero."""
        is_parametric = self.family.name in ("negative_binomial", "tweedie")
        return is_parametric or self.loss_name not in ("", "gaussian")

    @property
    def is_canonical(self) -> bool:
        """Whether the expected and the observed curvature are known to be equal.

        They are under the canonical link, which is the default link of each of `FAMILIES`.
        """
        return bool(self.family_name) and self.family.link == self.link_name

    @property
    def direct_form(self) -> DirectForm | None:
        return _DIRECT_FORMS.get((self.loss_name, self.link_name))

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        """Infinite where the mean is outside the family's range, which a negative V(μ) shows."""
        if direct := self.direct_form:
            return direct.loss(eta, y)
        mu = self.link.inverse(eta)
        return torch.where(self.family.variance(mu) >= 0, self.family.loss(mu, y), math.inf)

    def information(self, eta: Tensor) -> Tensor:
        """The expected second derivative of the loss: (dμ/dη)² / V(μ)."""
        if direct := self.direct_form:
            return direct.information(eta)
        mu, rate = self.mean_and_rate(eta)
        # Far in a tail, both the rate and the variance underflow to zero.
        return (rate * (rate / self.family.variance(mu))).nan_to_num(0)

    def mean_and_rate(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """μ and dμ/dη."""
        with tracked(eta) as eta:
            mu = self.link.inverse(eta)
            (rate,) = torch.autograd.grad(mu, eta, torch.ones_like(mu))
        return mu.detach(), rate

    def __reduce__(self) -> tuple[object, ...]:
        """What is built in is pickled by name, so that it is recognised after loading."""
        return Likelihood.of, (self.family_name or self.family, self.link_name or self.link)


def _family_named(name: str) -> Family:
    if name in FAMILIES:
        return FAMILIES[name]
    hint = f" {name!r} is a link: pass it as link=." if name in LINKS else ""
    raise ValueError(
        f"Unknown family {name!r}. Use one of {', '.join(FAMILIES)}, negative_binomial and tweedie "
        f"(in fit_glm), or a Family.{hint}"
    )


def _link_named(name: str, family: Family) -> Link:
    allowed = _USUAL_LINKS.get(family.name.removeprefix("quasi"), tuple(LINKS))
    if name not in allowed:
        raise ValueError(
            f"The {family.name} family has no link {name!r}. Use {', '.join(allowed)}, or a Link."
        )
    return LINKS[name]


@contextmanager
def tracked(eta: Tensor) -> Iterator[Tensor]:
    """A copy of η that autograd follows within the block, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield eta.detach().clone().requires_grad_()
