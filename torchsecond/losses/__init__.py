"""Losses that are stable in the tails, take sample weights, and work with any optimizer."""

from torchsecond.losses.families import Family, Link
from torchsecond.losses.functional import (
    binomial,
    cloglog,
    gamma,
    gaussian,
    glm,
    huber_hinge,
    inverse_gaussian,
    logistic,
    poisson,
    probit,
    squared_hinge,
)

__all__ = [
    "Family",
    "Link",
    "binomial",
    "cloglog",
    "gamma",
    "gaussian",
    "glm",
    "huber_hinge",
    "inverse_gaussian",
    "logistic",
    "poisson",
    "probit",
    "squared_hinge",
]
