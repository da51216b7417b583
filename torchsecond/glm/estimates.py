"""The estimates of a fitted model, and the statistics that follow from them.

All is in float64, and computed when it is first asked for. `GLMFit` presents it to the user.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm import inference
from torchsecond.glm.design import TooManyColumns, max_gram_size
from torchsecond.glm.diagnosis import width_of
from torchsecond.glm.model import Model
from torchsecond.glm.solvers.stages import solve_intercept_alone
from torchsecond.objective.modes import own_modes
from torchsecond.tables.table import Table

# X has been edited if the linear predictor has moved by more than this share of its size.
_MAX_PREDICTOR_CHANGE = 1e-6
_BYTES_PER_GIGABYTE = 1e9


class StandardErrors(NamedTuple):
    """NaN where there is none."""

    coef: Tensor
    """For every column, also those that were dropped."""
    intercept: float


@dataclass
class Estimates:
    """The solver's parameters for a model, with the choice of their covariance."""

    model: Model
    table: Table
    parameters: Tensor
    eta: Tensor
    """Of the rows in use."""
    l1: float
    cov: str | None
    """`fit_glm`'s argument: the kind of robust covariance, if any."""
    clusters: Tensor | None
    """The group of each row in use, counted from zero."""

    def spread(self, values: Tensor, filler: float) -> Tensor:
        """Along the last dimension, a value for each column from one for each that was kept."""
        width = len(self.table.names)
        if values.shape[-1] == width:
            return values
        everything = values.new_full((*values.shape[:-1], width), filler)
        everything[..., self.model.basis.kept] = values
        return everything

    def check_unchanged(self) -> None:
        """Raise if the caller, with whom the fit shares X, has edited it since."""
        self.model.design.forget_whole()
        change = (self.model.predictor(self.parameters) - self.eta).abs().max()
        size = torch.maximum(self.eta.abs().max(), self.model.data.offset.abs().max())
        if not change <= _MAX_PREDICTOR_CHANGE * size:
            raise RuntimeError(
                "X was changed in place after the fit, which has no copy. Fit again."
            )

    @property
    def is_too_wide(self) -> bool:
        """Whether a matrix with a row and a column for each coefficient is too large to form."""
        return len(self.table.names) > max_gram_size(self.model.design)

    @property
    def too_wide_message(self) -> str:
        gigabytes = len(self.table.names) ** 2 * self.eta.element_size() / _BYTES_PER_GIGABYTE
        return (
            f"{width_of(self.table)}, so standard errors and degrees of freedom would need a "
            f"matrix of {gigabytes:,.1f} GB. For those, fit again with fewer columns."
        )

    def check_width(self) -> None:
        if self.is_too_wide:
            raise TooManyColumns(self.too_wide_message)

    @cached_property
    def freedom(self) -> float:
        """The residual degrees of freedom."""
        if self.model.l2 and not self.l1:
            self.check_width()
        if self.model.l2:
            self.check_unchanged()
        used = inference.effective_parameters(self.model, self.parameters, self.eta, self.l1 > 0)
        return len(self.eta) - used

    @property
    def student_freedom(self) -> float | None:
        """That of Student's t, or None where the dispersion is known and the normal law holds."""
        if not self.model.likelihood.family.has_dispersion:
            return None
        if self.clusters is None:
            return self.freedom
        return int(self.clusters.max())  # They count from zero, so this is their number less one.

    @cached_property
    def deviance(self) -> float:
        return self.model.deviance(self.eta)

    @cached_property
    @own_modes()
    def null_deviance(self) -> float:
        return self.model.deviance(solve_intercept_alone(self.model).eta)

    @cached_property
    def dispersion(self) -> float:
        if not self.model.likelihood.family.has_dispersion:
            return 1.0
        return self.model.pearson(self.eta) / self.freedom if self.freedom > 0 else math.nan

    @cached_property
    def log_likelihood(self) -> float:
        family, link = self.model.likelihood
        if family.log_likelihood is None:
            return math.nan
        y, weights, _ = self.model.data
        # Least squares is by custom scored at the maximum-likelihood variance.
        dispersion = self.deviance / len(y) if self.model.is_least_squares else self.dispersion
        mu = link.inverse(self.eta)
        return float(family.log_likelihood(mu, y, weights, y.new_full((), dispersion)).sum())

    @cached_property
    @own_modes()
    def covariance(self) -> inference.Covariance | None:
        """None for the lasso, and where the information has no inverse."""
        if self.l1:
            return None
        self.check_width()
        self.check_unchanged()
        return self._compute_covariance()

    def compute_errors_now(self) -> None:
        """Fill the caches of `covariance` and `errors`, before the caller can have edited X."""
        self.covariance = self._compute_covariance()
        _ = self.errors

    def _compute_covariance(self) -> inference.Covariance | None:
        model = self.model
        if self.cov is None and self.clusters is None:
            return inference.model_covariance(model, self.eta, self.dispersion)
        return inference.sandwich_covariance(model, self.eta, self.cov, self.clusters, self.freedom)

    @cached_property
    def errors(self) -> StandardErrors:
        if self.covariance is None:
            return StandardErrors(self.eta.new_full((len(self.table.names),), math.nan), math.nan)
        errors = self.covariance.errors()
        return StandardErrors(self.spread(errors[:-1], math.nan), float(errors[-1]))

    def residuals(self, kind: str) -> Tensor:
        """Of the rows in use."""
        likelihood = self.model.likelihood
        y, weights, _ = self.model.data
        mu = likelihood.link.inverse(self.eta)
        if kind == "deviance":
            return (y - mu).sign() * self.model.deviances(self.eta).clamp_min(0).sqrt()
        if kind == "pearson":
            return (y - mu) * (weights / likelihood.family.variance(mu)).sqrt()
        if kind == "working":
            _, rate = likelihood.mean_and_rate(self.eta)
            return (y - mu) / rate
        return y - mu
