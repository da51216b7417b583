"""What `fit_glm` returns."""

import copy
import math

import torch
from torch import Tensor

from torchsecond.core.options import FRACTION, one_of
from torchsecond.core.result import Result, Text
from torchsecond.glm import prediction, summary
from torchsecond.glm.data import Data
from torchsecond.glm.diagnosis import dropped_columns
from torchsecond.glm.estimates import Estimates
from torchsecond.glm.inference import critical_value, two_sided_p
from torchsecond.glm.released import attributes_of_released_fit
from torchsecond.glm.solvers import refinement
from torchsecond.tables.new_rows import Schema


class GLMFit:
    """A fitted generalised linear model. Its tensors lie on the device of X.

    Attributes:
        coef: one for each column of the design; zero for a column that was dropped.
        intercept: zero if none was fitted.
        names: of the columns, such as "age" and "region[b]".
        theta: the negative binomial's, given or estimated.
        dropped_rows: the positions of the rows that `missing="drop"` left out.
        result: the solver's account.

    Example:
        >>> fit = ts.fit_glm({"dose": [0, 1, 2, None]}, [1, 3, 5, 9], missing="drop")
        >>> round(fit.coef.item(), 6), fit.dropped_rows.tolist()
        (2.0, [3])
    """

    def __init__(
        self,
        estimates: Estimates,
        data: Data,
        result: Result,
        dtype: torch.dtype,
        theta: float | None,
        fits_theta: bool,
        allows_missing: bool,
    ) -> None:
        model = estimates.model
        slopes, intercept = model.basis.coefficients(estimates.parameters)
        if result.converged and not estimates.l1 and refinement.can_refine(model):
            slopes, intercept = refinement.refined(model, estimates.eta, slopes, intercept)
        self._coef = estimates.spread(slopes, 0.0)
        self.coef = self._coef.to(dtype)
        self.intercept = float(intercept)
        self.names = data.table.names
        self.theta = theta
        self.dropped_rows = data.dropped_rows
        self.result = result
        self._estimates = estimates
        self._offset = data.offset
        self._rows = data.rows
        self._classes = data.classes
        self._fits_theta = fits_theta
        self._allows_missing = allows_missing

    @property
    def deviance(self) -> float:
        """Twice the loss beyond that of a perfect fit, without penalties."""
        return self._estimates.deviance

    @property
    def null_deviance(self) -> float:
        """Of an intercept alone, with the same weights and offset."""
        return self._estimates.null_deviance

    @property
    def dispersion(self) -> float:
        """Pearson's χ² over the residual degrees of freedom, or 1 if the family fixes it."""
        return self._estimates.dispersion

    @property
    def log_likelihood(self) -> float:
        """With all its constants. NaN for a family that has none, or does not give them."""
        return self._estimates.log_likelihood

    @property
    def aic(self) -> float:
        """−2·log-likelihood + 2·(the effective number of coefficients, and θ if estimated)."""
        return self._information_criterion(2.0)

    @property
    def bic(self) -> float:
        """As `aic`, with the logarithm of the number of rows in place of the second 2."""
        return self._information_criterion(math.log(len(self._estimates.eta)))

    def _information_criterion(self, cost_per_parameter: float) -> float:
        count = len(self._estimates.eta) - self._estimates.freedom
        if self._fits_theta:
            count += 1
        return cost_per_parameter * count - 2 * self.log_likelihood

    @property
    def std_errors(self) -> Tensor:
        """Of `coef`. NaN under `l1`, and for a dropped column."""
        return self._estimates.errors.coef.to(self.coef.dtype, copy=True)

    @property
    def intercept_std_error(self) -> float:
        return self._estimates.errors.intercept

    @property
    def covariance(self) -> Tensor:
        """Of `coef`, without the intercept."""
        estimates = self._estimates
        estimates.check_width()
        if estimates.covariance is None:
            return self.coef.new_full((len(self.coef), len(self.coef)), math.nan)
        root = estimates.spread(estimates.covariance.root[:, :-1], math.nan)
        root = torch.where(estimates.errors.coef.isnan(), math.nan, root)
        return (root.mT @ root).to(self.coef.dtype)

    @property
    def p_values(self) -> Tensor:
        """Of `coef`, two-sided: by Student's t if the dispersion is estimated, else by z."""
        statistics = self._coef / self._estimates.errors.coef
        return two_sided_p(statistics, self._estimates.student_freedom).to(self.coef.dtype)

    def conf_int(self, level: float = 0.95) -> Tensor:
        """Wald intervals for `coef`, as (columns, 2)."""
        reach = self._critical_value(level) * self._estimates.errors.coef
        return torch.stack([self._coef - reach, self._coef + reach], 1).to(self.coef.dtype)

    def _critical_value(self, level: float) -> float:
        FRACTION.check("level", level)
        return critical_value(float(level), self._estimates.student_freedom)

    def residuals(self, kind: str = "deviance") -> Tensor:
        """One for each row: "deviance", "pearson", "response" or "working". NaN if left out."""
        one_of("deviance", "pearson", "response", "working").check("kind", kind)
        return self._for_every_row(self._estimates.residuals(kind), math.nan).to(self.coef.dtype)

    def _for_every_row(self, values: Tensor, filler: float) -> Tensor:
        """From a value for each row in use."""
        if self._rows is None:
            return values
        everything = values.new_full((len(self._estimates.table.values),), filler)
        return everything.index_copy_(0, self._rows, values)

    def predict(self, X: object = None, offset: object = None, *, kind: str = "response") -> Tensor:
        """The mean response, or with `kind="link"` the linear predictor.

        Args:
            X: new rows, or one row; every row of the fit's X if None. Named columns are matched by
                name, and others by position.
            offset: for the new rows: a number, or one for each.
        """
        one_of("response", "link").check("kind", kind)
        eta = self._read_rows(X, offset).predictor(self._coef, self.intercept)
        link = self._estimates.model.likelihood.link
        return (eta if kind == "link" else link.inverse(eta)).to(self.coef.dtype)

    def predict_interval(
        self,
        X: object = None,
        offset: object = None,
        *,
        level: float = 0.95,
        kind: str = "mean",
    ) -> Tensor:
        """The lower and upper end for each row, as (rows, 2). `X` and `offset` are `predict`'s.

        Args:
            kind: "mean" for Wald's interval of the linear predictor, taken through the link; or
                "observation" for a new Gaussian response. A new row has a weight of one.
        """
        one_of("mean", "observation").check("kind", kind)
        estimates = self._estimates
        model = estimates.model
        if estimates.l1:
            raise ValueError("The lasso has no standard errors, so no intervals. Fit without l1.")
        if kind == "observation" and model.likelihood.loss_name != "gaussian":
            name = model.likelihood.family.name
            raise ValueError(
                f'kind="observation" needs the gaussian family, not {name}. Use "mean".'
            )
        critical = self._critical_value(level)
        rows = self._read_rows(X, offset)
        eta = rows.predictor(self._coef, self.intercept)
        if estimates.covariance is None:
            errors = torch.full_like(eta, math.nan)
        else:
            errors = prediction.predictor_errors(
                estimates.covariance, rows.matrix, model.basis.kept
            )

        if kind == "mean":
            interval = prediction.mean_interval(model.likelihood, eta, critical * errors)
        else:
            weights = self._for_every_row(model.data.weights, 1.0) if X is None else 1.0
            noise = self.dispersion / weights
            interval = prediction.observation_interval(
                model.likelihood, eta, errors, noise, critical
            )
        return interval.to(self.coef.dtype)

    def _read_rows(self, X: object, offset: object) -> prediction.Rows:
        """New rows, or without X those of the fit, which keep their offset unless given one."""
        table = self._estimates.table
        if X is not None:
            schema = Schema.of(table, self._allows_missing)
            return prediction.read_rows(schema, X, offset, had_offset=self._offset is not None)
        self._estimates.check_unchanged()
        if offset is None and self._offset is not None:
            return prediction.Rows(table.values, self._offset)
        offset = prediction.read_offset(offset, table.values, self._allows_missing)
        return prediction.Rows(table.values, offset)

    def summary(self) -> str:
        """The estimates with their standard errors, tests and 95% intervals; deviance and AIC."""
        estimates = self._estimates
        family, link = estimates.model.likelihood
        # The intercept's line is cut off if none was fitted.
        first = 0 if estimates.model.basis.original.intercept else 1
        names = ["intercept", *self.names][first:]
        values = torch.cat([self._coef.new_full((1,), self.intercept), self._coef])[first:]

        lines = [f"{family.name} family, {link.name} link, {len(estimates.eta):,} rows"]
        if estimates.is_too_wide and not estimates.l1:
            lines += summary.abridged_table(names, values)
            lines += [f"Deviance {self.deviance:.8g}", estimates.too_wide_message]
        else:
            errors, intercept_error = estimates.errors
            errors = torch.cat([errors.new_full((1,), intercept_error), errors])[first:]
            lines += summary.estimates_table(names, values, errors, estimates.student_freedom)
            lines.append(
                f"Deviance {self.deviance:.8g} on {round(estimates.freedom, 2):,} degrees of "
                f"freedom; dispersion {self.dispersion:.6g}; AIC {self.aic:.8g}"
            )
            lines += self._notes_on_errors()
        return Text("\n".join([*lines, *self._notes_on_data(), self.result.message]))

    def _notes_on_errors(self) -> list[str]:
        """The summary's lines on what kind the standard errors are, unless the usual one."""
        estimates = self._estimates
        l2 = estimates.model.l2
        if estimates.l1:
            return [f"l1={estimates.l1:g}: the lasso has no standard errors."]
        if estimates.cov is None and estimates.clusters is None:
            posterior = "standard errors are posterior ones, with the penalty as a normal prior"
            return [f"l2={l2:g}: {posterior}."] if l2 else []
        notes = [f"Standard errors are {estimates.cov or 'clustered'}."]
        if estimates.covariance is not None and estimates.covariance.unknown is not None:
            notes.append(
                f"Rows of leverage one, as with a level seen once: "
                f"{len(estimates.covariance.unknown):,}. What rests on them has no such error."
            )
        return notes

    def _notes_on_data(self) -> list[str]:
        """The summary's lines on what was dropped, how labels were coded, and θ."""
        table = self._estimates.table
        notes = []
        if len(self.dropped_rows):
            count = len(self.dropped_rows)
            notes.append(f"{count:,} of {len(table.values):,} rows dropped for missing values.")
        if self._classes:
            failure, success = self._classes
            notes.append(f"The probability is that of {success!r}, against {failure!r}.")
        factors = [code for code in table.coding or () if code.skipped]
        if references := [f"{code.name}[{code.levels[0]}]" for code in factors if code.levels]:
            notes.append(f"Reference levels: {', '.join(references)}")
        if self.theta:
            origin = "estimated" if self._fits_theta else "as given"
            notes.append(f"θ = {self.theta:.6g}, {origin}.")
        if dropped := dropped_columns(self._estimates.model, table):
            names = ", ".join(self.names[index] for index in dropped)
            notes.append(f"Dropped as constant or collinear: {names}")
        return notes

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_estimates" not in state:
            state = attributes_of_released_fit(state)
        vars(self).update(state)

    def __deepcopy__(self, memo: dict[int, object]) -> "GLMFit":
        """torch cannot deep-copy a CSR tensor, but can clone one."""
        design = self._estimates.model.basis.original
        for value in (self._estimates.table.values, *vars(design).values()):
            if isinstance(value, Tensor) and value.layout != torch.strided:
                memo.setdefault(id(value), value.clone())
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __repr__(self) -> str:
        family, link = self._estimates.model.likelihood
        status = self.result.status.value
        return f"GLMFit({family.name}, {link.name}, deviance={self.deviance:.8g}, {status})"
