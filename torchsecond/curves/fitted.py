"""What `curve_fit` returns."""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.batch.statuses import CODES, decoded, describe_failures
from torchsecond.core.result import Status, Text
from torchsecond.curves.arrays import converted
from torchsecond.curves.batched import map_over_fits
from torchsecond.curves.calling import Convention, Function, Library, call
from torchsecond.curves.inputs import Inputs
from torchsecond.curves.portable import Portable
from torchsecond.curves.verdict import Fits
from torchsecond.curves.xdata import Form, X, by_fit, map_x, read_x, select_x

_REMEDIES = {
    Status.UNIDENTIFIED: (
        "the data do not identify every parameter, so the covariance is infinite. Remove a "
        "parameter, fix one with equal bounds, or start nearer"
    ),
    Status.STALLED: (
        "no step lowers the loss, though this is no minimum. Start nearer, give bounds, or use "
        "float64"
    ),
    Status.MAX_ITER: "max_iter is spent. Start nearer, give bounds, or raise max_iter",
    Status.INVALID_DATA: 'the data, or f at p0, are not finite. For gaps, pass nan_policy="omit"',
}
_ARRAYS = ("params", "covariance", "std_errors", "loss", "converged", "iterations")
# The median and a central 90%, under the headings that `summary` gives them.
_SUMMARY_PERCENTILES = (5, 50, 95)


class _Source(NamedTuple):
    """What `predict` needs."""

    f: Function
    convention: Convention
    x: X
    has_own_x: bool


class CurveFit:
    """One fit or a batch of them. It unpacks as SciPy's `popt, pcov`.

    Its arrays are tensors, or NumPy's for a model that works only in NumPy.

    Attributes:
        params, std_errors: (..., P). NaN for a fit whose data are invalid.
        covariance: (..., P, P).
        loss: half the sum of squares, or of ρ, as SciPy's `cost`; for counts, half the deviance.
        converged, iterations: (...).
        names: of the parameters, from the signature of f.

    Example:
        >>> fit = ts.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.0]).numpy()
        >>> print(fit.names, fit.params.round(2), fit.converged)
        ['slope'] [1.99] True
    """

    # The results are typed `Any` because f decides between tensors and arrays at run time. With a
    # union, a user's `fit.params.backward()` would fail a type check.
    def __init__(self, f: Function, inputs: Inputs, fits: Fits) -> None:
        def shaped(rows: Tensor) -> Any:
            return rows.reshape(inputs.batch + rows.shape[1:])

        first_call = inputs.first_call
        x = map_x(Tensor.detach, first_call.x)
        self._source = Portable(_Source(f, first_call.convention, x, inputs.curves.has_own_x))
        self._status = shaped(fits.status)
        self.names = inputs.names
        self.params = shaped(fits.params)
        self.covariance = shaped(fits.covariance)
        self.std_errors = self.covariance.diagonal(0, -2, -1).sqrt()
        self.loss = shaped(fits.loss)
        self.iterations = shaped(fits.iterations)
        self.converged = self._status == CODES[Status.CONVERGED]

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_f" in state:  # From a release in which every model was in torch.
            convention = Convention(Library.TORCH, Form.ARRAY)
            source = _Source(state.pop("_f"), convention, state.pop("_x"), state.pop("_has_own_x"))
            state["_source"] = Portable(source)
        self.__dict__.update(state)

    @cached_property
    def status(self) -> Any:
        """A `Status`, or for a batch a NumPy array of them."""
        return decoded(self._status)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.params, self.covariance))

    def __getitem__(self, index: int | slice) -> Any:
        return (self.params, self.covariance)[index]

    def numpy(self) -> "CurveFit":
        """The same fit with NumPy arrays, which `predict` then returns too."""
        fit = copy.copy(self)
        if isinstance(self.params, Tensor):
            for name in _ARRAYS:
                # Indexing makes a NumPy scalar of an array without dimensions.
                setattr(fit, name, getattr(self, name).numpy(force=True)[()])
        return fit

    def predict(self, x: object = None, *, batched_x: bool = False) -> Any:
        """Each fitted curve at `x`, or at the fitted xdata. With `batched_x`, each has its own."""
        if self._source.is_lost:
            raise ValueError(
                "This fit was pickled without f or xdata, which pickle could not store. "
                "Call f(x, *fit.params), or define f at the top level of a module.",
            )
        source = self._source.value
        assert source is not None
        batch = tuple(self.params.shape[:-1])
        params = self.params
        if not isinstance(params, Tensor):
            params = torch.tensor(params, device=self._status.device)
        params = params.reshape(-1, len(self.names))
        if x is not None:
            x = read_x(x, source.convention.form, params, "x")
            source = source._replace(
                x=by_fit(x, batch, "x") if batched_x else x,
                has_own_x=batched_x,
            )
        values = _curves(source, params)
        values = values.reshape(batch + values.shape[1:])
        return values if isinstance(self.params, Tensor) else values.numpy(force=True)

    def summary(self) -> str:
        """The estimates and their errors; for a batch, their spread over the converged fits."""
        fit = self.numpy()
        if fit.params.ndim == 1:
            headings = ["estimate", "std error"]
            columns = [fit.params, fit.std_errors]
            verdict = self._failures() or "Converged."
            last_line = f"Loss {fit.loss:.8g} after {fit.iterations} iterations. {verdict}"
        else:
            headings = ["5%", "median", "95%", "median error"]
            columns = []
            if fit.converged.any():
                percentiles = np.percentile(fit.params[fit.converged], _SUMMARY_PERCENTILES, axis=0)
                columns = [*percentiles, np.median(fit.std_errors[fit.converged], axis=0)]
            last_line = self._failures() or f"All {fit.converged.size:,} fits converged."

        width = max(map(len, self.names))
        lines = [" " * width + "".join(f"{heading:>14}" for heading in headings)]
        for name, row in zip(self.names, zip(*columns)):
            lines.append(name.ljust(width) + "".join(f"{value:14.6g}" for value in row))
        return Text("\n".join([*lines, last_line]))

    def __repr__(self) -> str:
        counts = f"{int(self.converged.sum()):,} of {self._status.numel():,} converged"
        return f"CurveFit({', '.join(self.names)}; {counts})"

    def _failures(self) -> str:
        return describe_failures(self._status, _REMEDIES, "fit")


def _curves(source: _Source, params: Tensor) -> Tensor:
    """f for each row of `params`, in whatever shape it returns. Its errors reach the caller."""
    library = source.convention.library
    if library is Library.TORCH and len(params) > 1:
        try:
            values = map_over_fits(
                lambda x, row: call(source.f, library, x, row),
                source.x,
                source.has_own_x,
                params,
            )
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, ValueError):
            pass  # A fault in f itself is raised again below.
        else:
            return converted(values, params)

    # f may refuse the NaN of an invalid fit, whose curve is NaN in any case.
    is_valid = params.isfinite().all(-1)
    rows = is_valid.nonzero()[:, 0].tolist() or [0]
    curves = [
        call(source.f, library, select_x(source.x, source.has_own_x, row), params[row])
        for row in rows
    ]
    valid_values = converted(torch.stack(torch.broadcast_tensors(*curves)), params)
    values = valid_values.new_full((len(params), *valid_values.shape[1:]), math.nan)
    values[rows] = valid_values
    return values
