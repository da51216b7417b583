"""Turns `curve_fit`'s arguments into rows of data, or names the one at fault."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves.arrays import as_tensor, broadcast, converted, end_to_end, tensors_in
from torchsecond.curves.calling import Function, Library
from torchsecond.curves.data import Curves
from torchsecond.curves.first_call import FirstCall, call_first
from torchsecond.curves.gaps import NanPolicy, points_with_gaps, used_part_of_table
from torchsecond.curves.parameters import read_parameters
from torchsecond.curves.sigma import read_sigma, whitener_of
from torchsecond.curves.xdata import Form, X, without_nan
from torchsecond.objective.parameters import working_dtype


class Arguments(NamedTuple):
    """As the user gave them."""

    f: Function
    xdata: object
    ydata: object
    p0: object
    sigma: object
    bounds: object
    batched_x: bool


class Inputs(NamedTuple):
    curves: Curves
    """With the graphs of the user's tensors."""
    names: list[str]
    batch: tuple[int, ...]
    """The shape of the batch of fits."""
    first_call: FirstCall


def read_inputs(arguments: Arguments, policy: NanPolicy) -> Inputs:
    """Check the arguments and give each fit a row. It calls f, to learn how f takes xdata."""
    y = as_tensor(arguments.ydata, "ydata")
    if y.numel() == 0:
        raise ValueError(
            f"ydata holds no curves, or no points: it has shape {tuple(y.shape)}. "
            "Give (M,) for one curve of M points, or (..., M) for many.",
        )
    like = _working_precision(arguments, y)
    y = converted(y, like)
    y_batch = tuple(y.shape[:-1])
    parameters = read_parameters(arguments.f, arguments.p0, arguments.bounds, y_batch, like)
    batch = parameters.batch
    first_call = call_first(arguments.f, arguments.xdata, arguments.batched_x, y, parameters)
    if y.ndim == 0:  # As in SciPy, one number serves for every point.
        y = y.expand(first_call.values.numel())
    points = y.shape[-1]

    def by_fit(values: Tensor, name: str) -> Tensor:
        return broadcast(values, name, (*batch, points)).reshape(-1, points)

    deviations, covariance = read_sigma(arguments.sigma, y.shape, like)
    gaps_in_x = _gaps_in_x(arguments, policy, first_call, points, is_alone=not batch)
    gap_parts = [gaps_in_x]
    for name, given, values in (
        ("ydata", arguments.ydata, y),
        ("sigma", arguments.sigma, deviations),
    ):
        part = None if values is None else policy.gaps_in(name, given, values, is_common=not batch)
        gap_parts.append(None if part is None else by_fit(part, name))
    gaps = _union(gap_parts, len(parameters.start))

    curves = Curves(
        x=first_call.x if gaps_in_x is None else without_nan(first_call.x),
        has_own_x=arguments.batched_x,
        y=by_fit(y, "ydata"),
        gaps=gaps,
        sigma=None if deviations is None else by_fit(deviations, "sigma"),
        whitener=None if covariance is None else whitener_of(covariance, gaps),
        start=parameters.start,
        bounds=parameters.bounds,
    )
    curves = _with_real_points(curves)
    _check_sigma(curves)
    if first_call.convention.library is Library.NUMPY:
        curves = curves.map(_as_numpy_has_it)
    return Inputs(curves, parameters.names, batch, first_call)


def _working_precision(arguments: Arguments, y: Tensor) -> Tensor:
    """An empty tensor with the fits' real dtype, on their device."""
    xdata = arguments.xdata
    x_tensors = tensors_in(xdata)
    tensors = [y, *x_tensors]
    dtypes = [
        part.dtype.to_real() for part in tensors if part.is_floating_point() or part.is_complex()
    ]
    if not dtypes or (xdata is not None and not x_tensors):
        dtypes.append(torch.float64)  # Whatever is not a tensor is read in float64.
    device = y.device
    if x_tensors and not tensors_in(arguments.ydata):
        device = x_tensors[0].device
    return torch.empty(0, dtype=working_dtype(*dtypes), device=device)


def _gaps_in_x(
    arguments: Arguments,
    policy: NanPolicy,
    first_call: FirstCall,
    points: int,
    is_alone: bool,
) -> Tensor | None:
    """The points that xdata lacks, as (fits, M) or (1, M). `is_alone` says there is no batch."""
    has_own_x = arguments.batched_x
    x_by_form = first_call.x_by_form
    numbers: X
    if first_call.convention.form is not Form.ARRAY and Form.COLUMNS in x_by_form:
        numbers = used_part_of_table(x_by_form[Form.COLUMNS], has_own_x, first_call.values, points)
    else:
        numbers = x_by_form.get(Form.ARRAY)
    if not isinstance(numbers, Tensor):
        return None
    gaps = policy.gaps_in("xdata", arguments.xdata, numbers, is_common=is_alone or not has_own_x)
    return None if gaps is None else points_with_gaps(gaps, has_own_x, points)


def _union(parts: list[Tensor | None], count: int) -> Tensor | None:
    present = [part.expand(count, -1) for part in parts if part is not None]
    return reduce(torch.logical_or, present) if present else None


def _as_numpy_has_it(tensor: Tensor) -> Tensor:
    """In double precision on the host, where such a model is evaluated in any case."""
    tensor = tensor.cpu()
    return tensor.double() if tensor.is_floating_point() else tensor


def _with_real_points(curves: Curves) -> Curves:
    """Complex points as two real ones. A complex sigma holds the deviations of the two parts."""
    sigma = curves.sigma
    if not curves.y.is_complex():
        if sigma is not None and sigma.is_complex():
            raise ValueError("sigma must be real, as ydata is. Pass its modulus.")
        return curves
    if sigma is not None:
        sigma = end_to_end(sigma) if sigma.is_complex() else sigma.repeat(1, 2)
    whitener = curves.whitener
    return curves._replace(
        y=end_to_end(curves.y),
        gaps=None if curves.gaps is None else curves.gaps.repeat(1, 2),
        sigma=sigma,
        whitener=None if whitener is None else torch.block_diag(whitener, whitener),
    )


def _check_sigma(curves: Curves) -> None:
    """Refuse a shared sigma that is not positive. A fault in a curve's own shows in its status."""
    sigma = curves.sigma
    # A sigma that the fits share is an expanded view, whose rows have a stride of zero.
    if sigma is None or (len(sigma) > 1 and sigma.stride(0) != 0):
        return
    is_wrong = sigma[0] <= 0
    if curves.gaps is not None:
        is_wrong &= ~curves.gaps.all(0)
    if is_wrong.any():
        raise ValueError(
            "sigma must be positive. To give a point no weight, make its sigma infinite.",
        )
