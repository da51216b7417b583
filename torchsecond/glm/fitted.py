"""What `fit_glm` returns."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.options import one_of
from torchsecond.core.result import Result
from torchsecond.glm.inputs import Table, check_finite, read_table, read_vector
from torchsecond.glm.model import Model

_NORMAL_QUANTILE = 1.959963984540054  # Φ⁻¹(0.975)


class GLMFit:
    """A fitted generalised linear model. Its tensors lie on the device of X.

    Attributes:
        coef: one for each column of X; zero for a column that was dropped.
        intercept: zero if none was fitted.
        names: of the columns.
        deviance: twice the loss above that of a perfect fit, without penalties.
        dispersion: Pearson's χ² over the residual degrees of freedom, or 1 if the family fixes it.
        result: the optimizer's account.
    """

    def __init__(
        self,
        model: Model,
        theta: Tensor,
        table: Table,
        offset: Tensor | None,
        l1: float,
        result: Result,
        dtype: torch.dtype,
    ) -> None:
        self._model, self._theta, self._table, self._offset, self._l1 = model, theta, table, offset, l1
        self._eta = model.predictor(theta)
        slopes, intercept = model.coefficients(theta, polish=result.converged and not l1)
        self._coef = self._spread(slopes, 0.0)
        self.coef, self.intercept = self._coef.to(dtype), float(intercept)
        self.names, self.result, self.deviance = table.names, result, model.deviance(self._eta)
        fitted = model.basis.original.intercept + (int(slopes.count_nonzero()) if l1 else len(slopes))
        self._freedom = len(self._eta) - fitted
        self.dispersion = 1.0
        if model.likelihood.family.has_dispersion:
            self.dispersion = model.pearson(self._eta) / self._freedom if self._freedom > 0 else math.nan

    @cached_property
    def aic(self) -> float:
        """−2·log-likelihood + 2·(coefficients fitted, or those not zero under `l1`)."""
        return 2 * (len(self._eta) - self._freedom) - 2 * self._log_likelihood()

    def _spread(self, values: Tensor, filler: float) -> Tensor:
        """One value for each column of X, from one for each column that was kept."""
        everything = values.new_full((len(self._table.names),), filler)
        everything[self._model.basis.kept] = values
        return everything

    def _log_likelihood(self) -> float:
        likelihood, (y, weights, _), eta = self._model.likelihood, self._model.data, self._eta
        if likelihood.family.log_likelihood is None:
            return -float(weights @ likelihood.loss(eta, y)) / self.dispersion
        # Least squares is by custom scored at the maximum-likelihood variance.
        dispersion = self.deviance / len(y) if likelihood.names == ("gaussian", "identity") else self.dispersion
        mu = likelihood.link.inverse(eta)
        return float(likelihood.family.log_likelihood(mu, y, weights, eta.new_tensor(dispersion)).sum())

    @cached_property
    def _errors(self) -> tuple[Tensor, float]:
        self._check_unchanged()
        if self._l1 or (root := self._model.covariance_root(self._eta)) is None:
            return torch.full_like(self._coef, math.nan), math.nan
        # Under separation the entries are so large that their squares may overflow.
        peak = root.abs().amax(0).clamp_min(torch.finfo(root.dtype).tiny)
        errors = peak * (root / peak).norm(dim=0) * math.sqrt(self.dispersion)
        return self._spread(errors[:-1], math.nan), float(errors[-1])

    def _check_unchanged(self) -> None:
        eta = self._model.design.times(self._theta) + self._model.data.offset
        if not (eta - self._eta).abs().max() <= 1e-6 * self._eta.abs().max():
            raise RuntimeError("X was changed in place after the fit, which keeps no copy of it. Fit again.")

    @property
    def std_errors(self) -> Tensor:
        """Of `coef`, from the Fisher information plus any ridge. NaN under `l1`, and for a dropped column."""
        return self._errors[0].to(self.coef.dtype)

    @property
    def intercept_std_error(self) -> float:
        return self._errors[1]

    def predict(self, X: Any = None, *, offset: Any = None, kind: str = "response") -> Tensor:
        """The mean response, or with `kind="link"` the linear predictor.

        Args:
            X: new rows; the rows that were fitted if None. A frame's columns are matched by name.
            offset: for the new rows; none if None.
        """
        one_of("response", "link").check("kind", kind)
        if X is None:
            self._check_unchanged()
        matrix = self._table.values if X is None else self._read_like_fitted(X)
        offset = self._offset if X is None and offset is None else offset
        eta = matrix @ self._coef.to(matrix.device) + self.intercept
        eta = eta if offset is None else eta + read_vector(offset, "offset", matrix)
        return (eta if kind == "link" else self._model.likelihood.link.inverse(eta)).to(self.coef.dtype)

    def _read_like_fitted(self, X: Any) -> Tensor:
        if self._table.labelled and hasattr(X, "columns") and [*map(str, X.columns)] != self.names:
            labels = {str(label): label for label in X.columns}
            if missing := [name for name in self.names if name not in labels]:
                raise ValueError(f"X lacks the column {missing[0]!r}. Give every column that was fitted.")
            X = X[[labels[name] for name in self.names]]
        table = read_table(X)
        if len(table.names) != len(self.names):
            raise ValueError(
                f"X has {len(table.names)} columns but the fit has {len(self.names)}. Give a row as [[...]]."
            )
        check_finite(table)
        return table.values

    def summary(self) -> str:
        """A table of estimates, standard errors, z and p values and 95% intervals, with deviance and AIC."""
        model, (errors, intercept_error) = self._model, self._errors
        rows = [("intercept", self.intercept, intercept_error)] * model.basis.original.intercept
        rows += zip(self.names, self._coef.tolist(), errors.tolist())
        width = max((len(name) for name, _, _ in rows), default=0)
        headings = ("estimate", "std error", "z", "p", "2.5%", "97.5%")
        lines = [
            f"{model.likelihood.family.name} family, {model.likelihood.link.name} link, {len(self._eta):,} rows",
            " " * width + "".join(f"{heading:>13}" for heading in headings),
            *(f"{name:<{width}}{_inference(estimate, error)}" for name, estimate, error in rows),
            f"Deviance {self.deviance:.8g} on {self._freedom:,} degrees of freedom; "
            f"dispersion {self.dispersion:.6g}; AIC {self.aic:.8g}",
        ]
        if dropped := sorted({*range(len(self.names))} - {*model.basis.kept}):
            lines.append(f"Dropped as constant or collinear: {', '.join(self.names[index] for index in dropped)}")
        if self._l1:
            lines.append(f"l1={self._l1:g}: the lasso has no standard errors.")
        elif model.l2:
            lines.append(f"l2={model.l2:g}: standard errors are posterior ones, with the penalty as a normal prior.")
        return _Text("\n".join([*lines, self.result.message]))

    def __repr__(self) -> str:
        family, link = self._model.likelihood
        return f"GLMFit({family.name}, {link.name}, deviance={self.deviance:.8g}, {self.result.status.value})"


def _inference(estimate: float, error: float) -> str:
    if not error > 0:
        return f"{estimate:13.6g}"
    z, reach = estimate / error, _NORMAL_QUANTILE * error
    p = math.erfc(abs(z) / math.sqrt(2))
    return f"{estimate:13.6g}{error:13.6g}{z:13.3f}{p:13.3g}{estimate - reach:13.6g}{estimate + reach:13.6g}"


class _Text(str):
    """Shows as a table at a prompt too."""

    __repr__ = str.__str__
