"""What `fit_glm` returns."""

import copy
import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.core.options import FRACTION, one_of
from torchsecond.core.result import Result, Text
from torchsecond.glm.inference import (
    coefficients,
    covariance_root,
    critical_value,
    effective_parameters,
    sandwich_root,
    two_sided_p,
)
from torchsecond.glm.inputs import Data, read_like, read_vector, require
from torchsecond.glm.model import Model
from torchsecond.glm.solvers.stages import solve_intercept_alone
from torchsecond.linalg.arrays import shared


class GLMFit:
    """A fitted generalised linear model. Its tensors lie on the device of X.

    Attributes:
        coef: one for each column of the design; zero for a column that was dropped.
        intercept: zero if none was fitted.
        names: of the columns, such as "age" and "region[b]".
        deviance: twice the loss above that of a perfect fit, without penalties.
        theta: the negative binomial's, given or estimated.
        result: the optimizer's account.
    """

    # Fits that were pickled in format 1 have none of these.
    theta: float | None = None
    _fits_theta = False
    _cov: str | None = None
    _clusters: Tensor | None = None
    _rows: Tensor | None = None
    _classes: list[Any] | None = None

    def __init__(
        self,
        model: Model,
        theta: Tensor,
        eta: Tensor,
        data: Data,
        l1: float,
        cov: str | None,
        result: Result,
        dtype: torch.dtype,
    ) -> None:
        self._model, self._theta, self._l1, self._cov, self._eta = model, theta, l1, cov, eta
        self._table, self._offset, self._rows = data.table, data.offset, data.rows
        self._clusters, self._classes = data.clusters, data.classes
        slopes, intercept = coefficients(model, theta, eta, polish=result.converged and not l1)
        self._coef = self._spread(slopes, 0.0)
        self.coef, self.intercept = self._coef.to(dtype), float(intercept)
        self.names, self.result = data.table.names, result

    def _spread(self, values: Tensor, filler: float) -> Tensor:
        """Along the last dimension, one value for each column, from one for each column that was kept."""
        if values.shape[-1] == len(self._table.names):
            return values
        everything = values.new_full((*values.shape[:-1], len(self._table.names)), filler)
        everything[..., self._model.basis.kept] = values
        return everything

    def _check_unchanged(self) -> None:
        self._model.design.forget_whole()
        eta = self._model.design.times(self._theta) + self._model.data.offset
        if not (eta - self._eta).abs().max() <= 1e-6 * self._eta.abs().max():
            raise RuntimeError("X was changed in place after the fit, which keeps no copy of it. Fit again.")

    @cached_property
    def _freedom(self) -> float:
        """The residual degrees of freedom."""
        if self._model.l2:
            self._check_unchanged()
        return len(self._eta) - effective_parameters(self._model, self._theta, self._eta, self._l1)

    @cached_property
    def deviance(self) -> float:
        """Twice the loss beyond that of a perfect fit."""
        return self._model.deviance(self._eta)

    @cached_property
    def dispersion(self) -> float:
        """Pearson's χ² over the residual degrees of freedom, or 1 if the family fixes it."""
        if not self._model.likelihood.family.has_dispersion:
            return 1.0
        return self._model.pearson(self._eta) / self._freedom if self._freedom > 0 else math.nan

    @cached_property
    def log_likelihood(self) -> float:
        """With all its constants. NaN for a family that has none, or does not give them."""
        likelihood, (y, weights, _), eta = self._model.likelihood, self._model.data, self._eta
        if likelihood.family.log_likelihood is None:
            return math.nan
        # Least squares is by custom scored at the maximum-likelihood variance.
        dispersion = self.deviance / len(y) if self._model.is_least_squares else self.dispersion
        mu = likelihood.link.inverse(eta)
        return float(likelihood.family.log_likelihood(mu, y, weights, eta.new_tensor(dispersion)).sum())

    @cached_property
    def aic(self) -> float:
        """−2·log-likelihood + 2·(the effective number of coefficients, and θ if it was estimated)."""
        return 2 * (len(self._eta) - self._freedom + self._fits_theta) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """As `aic`, with the logarithm of the number of rows in place of 2."""
        return math.log(len(self._eta)) * (len(self._eta) - self._freedom + self._fits_theta) - 2 * self.log_likelihood

    @cached_property
    def null_deviance(self) -> float:
        """Of an intercept alone, with the same weights and offset."""
        with torch.no_grad():
            return self._model.deviance(solve_intercept_alone(self._model).eta)

    @cached_property
    def _root(self) -> Tensor | None:
        """C such that CᵀC is the covariance: a column for each coefficient that was kept, then the intercept's."""
        self._check_unchanged()
        if self._l1:
            return None
        if self._cov or self._clusters is not None:
            return sandwich_root(self._model, self._eta, self._cov, self._clusters, self._freedom)
        root = covariance_root(self._model, self._eta)
        return None if root is None else root * math.sqrt(self.dispersion)

    @cached_property
    def _errors(self) -> tuple[Tensor, float]:
        if (root := self._root) is None:
            return torch.full_like(self._coef, math.nan), math.nan
        # Under separation the entries are so large that their squares may overflow.
        peak = root.abs().amax(0).clamp_min(torch.finfo(root.dtype).tiny)
        errors = peak * (root / peak).norm(dim=0)
        return self._spread(errors[:-1], math.nan), float(errors[-1])

    @property
    def std_errors(self) -> Tensor:
        """Of `coef`. NaN under `l1`, and for a dropped column."""
        return self._errors[0].to(self.coef.dtype)

    @property
    def intercept_std_error(self) -> float:
        return self._errors[1]

    @property
    def covariance(self) -> Tensor:
        """Of `coef`, without the intercept."""
        root = (
            self._coef.new_full((1, len(self._coef)), math.nan)
            if self._root is None
            else self._spread(self._root[:, :-1], math.nan)
        )
        return (root.mT @ root).to(self.coef.dtype)

    @property
    def _t_freedom(self) -> float | None:
        if not self._model.likelihood.family.has_dispersion:
            return None
        return self._freedom if self._clusters is None else int(self._clusters.max())

    @property
    def p_values(self) -> Tensor:
        """Of `coef`, two-sided: by Student's t where the dispersion is estimated, and else by the normal law."""
        return two_sided_p(self._coef / self._errors[0], self._t_freedom).to(self.coef.dtype)

    def conf_int(self, level: float = 0.95) -> Tensor:
        """Wald intervals for `coef`, as (columns, 2)."""
        FRACTION.check("level", level)
        reach = critical_value(level, self._t_freedom) * self._errors[0]
        return torch.stack([self._coef - reach, self._coef + reach], 1).to(self.coef.dtype)

    def residuals(self, kind: str = "deviance") -> Tensor:
        """One for each row: "deviance", "pearson", "response" or "working". NaN for a row of weight zero."""
        one_of("deviance", "pearson", "response", "working").check("kind", kind)
        model, eta, (y, weights, _) = self._model, self._eta, self._model.data
        mu = model.likelihood.link.inverse(eta)
        values = y - mu
        if kind == "deviance":
            values = values.sign() * model.deviances(eta).clamp_min(0).sqrt()
        elif kind == "pearson":
            values = values * (weights / model.likelihood.family.variance(mu)).sqrt()
        elif kind == "working":
            values = values / model.likelihood.rate(eta)[1]
        if self._rows is not None:
            values = values.new_full((len(self._table.values),), math.nan).index_copy_(0, self._rows, values)
        return values.to(self.coef.dtype)

    def predict(self, X: Any = None, *, offset: Any = None, kind: str = "response") -> Tensor:
        """The mean response, or with `kind="link"` the linear predictor.

        Args:
            X: new rows, or one row; the rows that were fitted if None. A frame's columns are matched by name.
            offset: for the new rows: a number, or one for each.
        """
        one_of("response", "link").check("kind", kind)
        if X is None:
            self._check_unchanged()
        elif offset is None and self._offset is not None:
            message = "The fit had an offset, but predict was given none. Pass offset=, or offset=0 for a unit rate."
            warnings.warn(message, stacklevel=2)
        matrix = self._table.values if X is None else read_like(self._table, X)
        eta = matrix @ self._coef.to(matrix.device) + self.intercept
        if offset is not None:
            shift = read_vector(offset, "offset", len(matrix))
            require(~np.isnan(shift), shift, "offset", "a number", "Drop that row or fill it in")
            eta = eta + shared(shift).to(eta.device)
        elif X is None and self._offset is not None:
            eta = eta + self._offset
        return (eta if kind == "link" else self._model.likelihood.link.inverse(eta)).to(self.coef.dtype)

    def summary(self) -> str:
        """A table of estimates, standard errors, test statistics, p values and 95% intervals, with deviance and AIC."""
        (family, link), (errors, intercept_error), freedom = self._model.likelihood, self._errors, self._t_freedom
        rows = [("intercept", self.intercept, intercept_error)] * self._model.basis.original.intercept
        rows += zip(self.names, self._coef.tolist(), errors.tolist())
        width, reach = max((len(name) for name, _, _ in rows), default=0), critical_value(0.95, freedom)
        headings = ("estimate", "std error", "z" if freedom is None else "t", "p", "2.5%", "97.5%")
        lines = [
            f"{family.name} family, {link.name} link, {len(self._eta):,} rows",
            " " * width + "".join(f"{heading:>13}" for heading in headings),
            *(f"{name:<{width}}{_inference(estimate, error, reach, freedom)}" for name, estimate, error in rows),
            f"Deviance {self.deviance:.8g} on {round(self._freedom, 2):,} degrees of freedom; "
            f"dispersion {self.dispersion:.6g}; AIC {self.aic:.8g}",
        ]
        return Text("\n".join([*lines, *self._notes(), self.result.message]))

    def _notes(self) -> list[str]:
        dropped = [self.names[index] for index in sorted({*range(len(self.names))} - {*self._model.basis.kept})]
        references = [
            f"{code.name}[{code.levels[0]}]" for code in self._table.coding or () if code.levels and code.skipped
        ]
        is_robust = self._cov or self._clusters is not None
        notes = [
            self._classes and f"The probability is that of {self._classes[1]!r}, against {self._classes[0]!r}.",
            references and f"Reference levels: {', '.join(references)}",
            self.theta and f"θ = {self.theta:.6g}, {'estimated' if self._fits_theta else 'as given'}.",
            dropped and f"Dropped as constant or collinear: {', '.join(dropped)}",
            is_robust and f"Standard errors are {self._cov or 'clustered'}.",
            self._l1 and f"l1={self._l1:g}: the lasso has no standard errors.",
        ]
        if self._model.l2 and not (self._l1 or is_robust):
            notes.append(
                f"l2={self._model.l2:g}: standard errors are posterior ones, with the penalty as a normal prior."
            )
        return [note for note in notes if isinstance(note, str)]

    def __deepcopy__(self, memo: dict[int, Any]) -> "GLMFit":
        """torch cannot deep-copy a CSR tensor, but can clone one."""
        for value in (self._table.values, *vars(self._model.basis.original).values()):
            if isinstance(value, Tensor) and value.layout != torch.strided:
                memo.setdefault(id(value), value.clone())
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __repr__(self) -> str:
        family, link = self._model.likelihood
        return f"GLMFit({family.name}, {link.name}, deviance={self.deviance:.8g}, {self.result.status.value})"


def _inference(estimate: float, error: float, reach: float, freedom: float | None) -> str:
    if not error > 0:
        return f"{estimate:13.6g}"
    ratio, low, high = estimate / error, estimate - reach * error, estimate + reach * error
    p = float(two_sided_p(torch.tensor([ratio], dtype=torch.float64, device="cpu"), freedom))
    return f"{estimate:13.6g}{error:13.6g}{ratio:13.3f}{p:13.3g}{low:13.6g}{high:13.6g}"
