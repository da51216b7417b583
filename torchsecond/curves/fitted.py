"""What `curve_fit` returns."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.batch.statuses import decoded, describe_failures
from torchsecond.core.result import Status, Text
from torchsecond.curves.inputs import Curves, as_tensor
from torchsecond.curves.model import map_over_fits
from torchsecond.curves.verdict import Fits

_REMEDIES = {
    Status.UNIDENTIFIED: "the data do not identify every parameter, so the covariance is infinite. Remove a "
    "parameter, fix one with equal bounds, or start nearer",
    Status.STALLED: "no step lowers the loss, though this is no minimum. Start nearer, give bounds, or use float64",
    Status.MAX_ITER: "max_iter is spent. Start nearer, give bounds, or raise max_iter",
    Status.INVALID_DATA: 'the data, or f or its derivatives at p0, are not finite. For gaps, pass nan_policy="omit"',
}


class CurveFit:
    """One fit or a batch of them. It unpacks as SciPy's `popt, pcov`.

    Attributes:
        params, std_errors: (..., P). NaN for a fit whose data are invalid.
        covariance: (..., P, P).
        loss: half the sum of squares, or of ρ, as SciPy's `cost`; for counts, half the deviance.
        converged, iterations: (...).
        names: of the parameters, from the signature of f.
    """

    def __init__(
        self, f: Callable[..., Any], curves: Curves, fits: Fits, batch: tuple[int, ...], names: list[str]
    ) -> None:
        self._f, self._x, self._has_own_x, self.names = f, curves.x.detach(), curves.has_own_x, names
        self.params, self.covariance, self.loss, self.iterations, self._status = (
            part.reshape(batch + part.shape[1:]) for part in fits
        )
        self.std_errors = self.covariance.diagonal(0, -2, -1).sqrt()
        self.converged = self._status == 0

    @cached_property
    def status(self) -> Any:
        """A `Status`, or for a batch a NumPy array of them."""
        return decoded(self._status)

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.params, self.covariance))

    def __getitem__(self, index: Any) -> Any:
        return (self.params, self.covariance)[index]

    def predict(self, x: Any = None, *, batched_x: bool = False) -> Tensor:
        """Each fitted curve at `x`, which with `batched_x` is its own; by default at the xdata that was fitted."""
        params, batch = self.params.reshape(-1, len(self.names)), self.params.shape[:-1]
        if x is None:
            x, batched_x = self._x, self._has_own_x
        elif batched_x:
            if (x := as_tensor(x, "x", params)).shape[: len(batch)] != batch:
                raise ValueError(
                    f"With batched_x=True, x must begin with the shape {tuple(batch)}, but is {tuple(x.shape)}."
                )
            x = x.reshape(len(params), *x.shape[len(batch) :])
        values = map_over_fits(self._f, as_tensor(x, "x", params), batched_x, params)
        return values.reshape(batch + values.shape[1:])

    def _problems(self) -> str:
        """What went wrong, with a count of the fits for each cause. Empty if nothing did."""
        return describe_failures(self._status, _REMEDIES, "fit")

    def summary(self) -> str:
        """The estimates and their standard errors; for a batch, how these spread over the fits that converged."""
        params, errors = self.params.detach(), self.std_errors
        if params.ndim == 1:
            headings, table = ["estimate", "std error"], torch.stack([params, errors], 1).tolist()
            last = f"Loss {self.loss:.8g} after {self.iterations} iterations. {self._problems() or 'Converged.'}"
        else:
            good = [part[self.converged].cpu().numpy() for part in (params, errors)]
            headings = ["5%", "median", "95%", "median error"]
            table = (
                np.vstack([np.percentile(good[0], [5, 50, 95], 0), np.median(good[1], 0)]).T.tolist()
                if len(good[0])
                else []
            )
            last = self._problems() or f"All {self.converged.numel():,} fits converged."
        width = max(map(len, self.names))
        rows = [f"{name:<{width}}" + "".join(f"{value:14.6g}" for value in row) for name, row in zip(self.names, table)]
        return Text("\n".join([" " * width + "".join(f"{heading:>14}" for heading in headings), *rows, last]))

    def __repr__(self) -> str:
        return (
            f"CurveFit({', '.join(self.names)}; {int(self.converged.sum()):,} of {self.converged.numel():,} converged)"
        )
