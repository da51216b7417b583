"""Turns `curve_fit`'s arguments into tensors with a row for each fit, or names the one at fault."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.records import RecordT, Rows, concatenate, select_rows
from torchsecond.linalg.arrays import shared
from torchsecond.linalg.blocks import block_entries
from torchsecond.objective.parameters import working_dtype

# A block of curves with this many points in all stays in the cache while the model works on it.
_BLOCK_POINTS = 2**15


class Curves(NamedTuple):
    """The data of some fits. Rows that the fits share are views, and take no memory."""

    x: Tensor
    has_own_x: bool
    y: Tensor
    sigma: Tensor | None
    whitener: Tensor | None
    """The inverse of the Cholesky factor of the errors' covariance."""
    start: Tensor
    bounds: Bounds | None

    def rows(self, rows: Rows) -> "Curves":
        return self._replace(
            x=self.x[rows] if self.has_own_x else self.x,
            y=self.y[rows],
            sigma=select_rows(self.sigma, rows),
            start=self.start[rows],
            bounds=select_rows(self.bounds, rows),
        )


def by_blocks(work: Callable[..., RecordT], curves: Curves, *records: object) -> RecordT:
    """`work(curves, *records)`, done for a few fits at a time."""
    count, points = curves.y.shape
    block_size = max(block_entries(_BLOCK_POINTS, curves.y) // points, 1)
    if count <= block_size:
        return work(curves, *records)
    results = []
    for first in range(0, count, block_size):
        rows = slice(first, first + block_size)
        results.append(work(curves.rows(rows), *(select_rows(each, rows) for each in records)))
    return concatenate(results)


def as_tensor(values: Any, name: str, like: Tensor | None = None) -> Tensor:
    """A tensor as it is, and anything else in float64 with NaN for what is missing. With `like`, in its dtype."""
    if isinstance(values, list | tuple) and any(isinstance(entry, Tensor) for entry in values):
        device = next(entry.device for entry in values if isinstance(entry, Tensor))
        parts = [as_tensor(entry, name, like).to(device) for entry in values]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"The entries of {name} differ in shape. Give them all the same one.")
        values = torch.stack(parts)
    elif not isinstance(values, Tensor):
        array = _as_array(values, name)
        is_narrow = like is not None and like.dtype is torch.float32 and array.dtype.kind == "f"
        values = shared(array.astype(np.float32) if is_narrow else array)
    if values.is_complex():
        raise ValueError(f"{name} must be real, but is complex. Put the real and imaginary parts end to end.")
    values = values.clone() if values.is_inference() else values
    return values if like is None else values.to(like.dtype).to(like.device)


def _as_array(values: Any, name: str) -> np.ndarray:
    try:
        if hasattr(values, "isna"):
            values = (
                values.astype("Float64").to_numpy(np.float64, na_value=math.nan)
                if values.isna().values.any()
                else values
            )
        array = np.ma.filled(values.astype(np.float64), math.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if array.dtype.kind in "Mm":
            raise TypeError("they are dates or durations")
        return array if array.dtype.kind == "c" else array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, but {error}. Convert it first.") from None


def parameter_names(f: Callable[..., Any], count: int | None) -> list[str]:
    """From the signature, as far as it goes. Without `count`, all of it."""
    try:
        listed = list(inspect.signature(f.forward if isinstance(f, torch.nn.Module) else f).parameters.values())
    except ValueError:
        listed = [inspect.Parameter("p", inspect.Parameter.VAR_POSITIONAL)]
    named = [p for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    rest = next((p.name for p in listed if p.kind is p.VAR_POSITIONAL), None)
    if count is None and (rest or not named):
        raise ValueError("The signature of f does not say how many parameters it has. Pass p0.")
    count = len(named) if count is None else count
    if count < sum(p.default is p.empty for p in named) or (count > len(named) and rest is None) or not count:
        names = ", ".join(p.name for p in named)
        raise ValueError(f"p0 has {count} entries for each fit, but f takes {len(named)} parameters ({names}).")
    return [p.name for p in named[:count]] + [f"{rest}[{index}]" for index in range(count - len(named))]


def _by_parameter(values: Any, name: str, like: Tensor) -> Tensor:
    """As (..., P). In a list that mixes numbers and arrays, each entry is one parameter's value for all the fits."""
    if isinstance(values, list | tuple) and len({bool(getattr(entry, "ndim", 0)) for entry in values}) > 1:
        parts = [as_tensor(entry, name, like) for entry in values]
        return torch.stack([_fitted(part, name, max((p.shape for p in parts), key=len)) for part in parts], -1)
    return as_tensor(values, name, like)


def _fitted(values: Tensor, name: str, shape: Sequence[int]) -> Tensor:
    try:
        return values.expand(*shape) if shape else values
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not broadcast to {tuple(shape)}."
        ) from None


def read_curves(
    f: Callable[..., Any], xdata: Any, ydata: Any, p0: Any, sigma: Any, bounds: Any, batched_x: bool
) -> tuple[Curves, tuple[int, ...], list[str]]:
    """The fits in one row each, the shape of their batch, and the names of the parameters."""
    given = [value for value in (ydata, xdata) if isinstance(value, Tensor)]
    x, y = as_tensor(xdata, "xdata"), as_tensor(ydata, "ydata")
    dtypes = [part.dtype for part in (x, y) if part.is_floating_point()] or [torch.float64]
    like = torch.empty(0, dtype=working_dtype(*dtypes), device=given[0].device if given else x.device)
    x, y = x.to(like), y.to(like)
    if y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError(
            f"ydata has shape {tuple(y.shape)}. Give (M,) for one curve of M points, or (..., M) for many."
        )
    start = None if p0 is None else torch.atleast_1d(_by_parameter(p0, "p0", like).detach())
    names = parameter_names(f, None if start is None else start.shape[-1])
    batch = tuple(y.shape[:-1] if y.ndim > 1 or start is None else start.shape[:-1])

    def by_fit(values: Tensor, name: str, *shape: int) -> Tensor:
        return _fitted(values, name, (*batch, *shape)).reshape(math.prod(batch), *shape)

    lower, upper = (None if side is None else by_fit(side, "bounds", len(names)) for side in _read_bounds(bounds, like))
    if start is None and lower is not None and upper is not None:
        start = _inside(lower, upper)
    else:
        start = by_fit(like.new_ones(()) if start is None else start, "p0", len(names))
    _check_start(start, lower, upper, names)
    if batched_x:
        if x.ndim < y.ndim or x.shape[: y.ndim - 1] != y.shape[:-1] or x.shape[-1] != y.shape[-1]:
            raise ValueError(
                f"With batched_x=True, xdata must be (..., M) or (..., K, M) to match ydata's {tuple(y.shape)}, "
                f"but is {tuple(x.shape)}."
            )
        x = by_fit(x, "xdata", *x.shape[y.ndim - 1 :])
    deviations, whitener = _read_sigma(sigma, y)
    deviations = None if deviations is None else by_fit(deviations, "sigma", y.shape[-1])
    limits = None if lower is None or upper is None else Bounds(lower, upper)
    return (
        Curves(x, batched_x, by_fit(y, "ydata", y.shape[-1]), deviations, whitener, start, limits),
        batch,
        names,
    )


def _read_bounds(bounds: Any, like: Tensor) -> tuple[Tensor | None, Tensor | None]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if sides is None:
        return None, None
    if not hasattr(sides, "__len__") or len(sides) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each a number or one entry for each parameter.")
    if all(isinstance(side, float) for side in sides) and tuple(sides) == (-math.inf, math.inf):
        return None, None
    return _by_parameter(sides[0], "bounds", like), _by_parameter(sides[1], "bounds", like)


def _inside(lower: Tensor, upper: Tensor) -> Tensor:
    """As in SciPy: 1, or the middle of the bounds, or 1 inside the only one."""
    one_sided = torch.where(lower.isfinite(), lower + 1, torch.where(upper.isfinite(), upper - 1, 1))
    return torch.where(lower.isfinite() & upper.isfinite(), (lower + upper) / 2, one_sided).detach()


def _check_start(start: Tensor, lower: Tensor | None, upper: Tensor | None, names: list[str]) -> None:
    faults = [("p0 is not finite", "Give a finite start", ~start.isfinite())]
    if lower is not None and upper is not None:
        faults = [("bounds are crossed or NaN", "Give lower <= upper", ~(lower <= upper)), *faults]
        faults.append(("p0 is outside the bounds", "Start inside them", (start < lower) | (start > upper)))
    if reduce(torch.logical_or, (wrong for *_, wrong in faults)).any():
        fault, remedy, wrong = next(entry for entry in faults if entry[2].any())
        fit, index = wrong.nonzero()[0].tolist()
        where = f" of fit {fit}" if len(start) > 1 else ""
        raise ValueError(f"{fault} at {names[index]}{where}, which starts at {start[fit, index]:g}. {remedy}.")


def _read_sigma(sigma: Any, y: Tensor) -> tuple[Tensor | None, Tensor | None]:
    if sigma is None:
        return None, None
    sigma, points = as_tensor(sigma, "sigma", y), y.shape[-1]
    if sigma.shape != (points, points) or y.shape[-2:] == sigma.shape:
        return sigma, None
    factor, failed = torch.linalg.cholesky_ex(sigma)
    if failed:
        raise ValueError("A square sigma is the covariance of the errors, and must be positive definite.")
    return None, torch.linalg.solve_triangular(factor, torch.ones_like(sigma[0]).diag(), upper=False)
