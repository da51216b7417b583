"""Reads `xdata`, and learns from a first call which form of it, and which library, f works on."""

import math
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchsecond.curves.calling import Convention, Function, ShapeError, find_convention
from torchsecond.curves.parameters import Parameters
from torchsecond.curves.xdata import (
    Form,
    X,
    by_fit,
    map_x,
    possible_forms,
    read_x,
    select_x,
    without_nan,
)

# f is tried at the starts of this many fits before its error is taken for a fault in f itself.
_TRIED_FITS = 8


class FirstCall(NamedTuple):
    convention: Convention
    x_by_form: dict[Form, X]
    """The xdata of all the fits, in each form in which it could be read."""
    row: int
    """The fit at whose start f worked."""
    values: Tensor
    """What f returned there."""

    @property
    def x(self) -> X:
        return self.x_by_form[self.convention.form]


def call_first(
    f: Function,
    xdata: object,
    has_own_x: bool,
    y: Tensor,
    parameters: Parameters,
) -> FirstCall:
    """Find a way to call f, at the start of one of a few evenly spaced fits, or raise f's error.

    `y` has the shape that the user gave it.
    """
    x_by_form = {}
    conversion_error = None
    for form in possible_forms(xdata, has_own_x):
        try:
            x_by_form[form] = read_x(xdata, form, like=parameters.start)
        except ValueError as error:
            conversion_error = error
    if conversion_error is not None and not x_by_form:
        raise conversion_error
    if has_own_x:
        x_by_form = {form: _own_x(x, y, parameters.batch) for form, x in x_by_form.items()}

    errors = []
    count = len(parameters.start)
    for row in range(0, count, math.ceil(count / _TRIED_FITS)):
        of_one_fit = {form: _x_of_fit(x, has_own_x, row) for form, x in x_by_form.items()}
        check = partial(_check_values, x=next(iter(of_one_fit.values())), y=y)
        try:
            convention, values = find_convention(f, of_one_fit, parameters.start[row], check)
        except Exception as error:
            errors.append(error)
        else:
            return FirstCall(convention, x_by_form, row, values)
    # An array or a series that could not be read as numbers was given to f as it came. That is then
    # the likelier cause of f's error.
    if conversion_error is not None and hasattr(xdata, "dtype") and len(x_by_form) == 1:
        raise conversion_error from errors[0]
    raise errors[0]


def _own_x(x: X, y: Tensor, batch: tuple[int, ...]) -> X:
    """With `batched_x`: x, checked against y's shape, and with one row for each fit."""
    if isinstance(x, Tensor):
        batch_dims = y.ndim - 1
        matches_batch = x.ndim >= y.ndim and x.shape[:batch_dims] == y.shape[:batch_dims]
        if not matches_batch or x.shape[-1:] != y.shape[-1:]:
            raise ValueError(
                "With batched_x=True, xdata must be (..., M) or (..., K, M) to match ydata's "
                f"{tuple(y.shape)}, but is {tuple(x.shape)}.",
            )
        x = x.expand(batch + x.shape[batch_dims:])  # For many starts on one curve.
    return by_fit(x, batch)


def _x_of_fit(x: X, has_own_x: bool, row: int) -> X:
    return without_nan(map_x(Tensor.detach, select_x(x, has_own_x, row)))


def _check_values(values: Tensor, x: X, y: Tensor) -> None:
    """Raise a `ShapeError` unless they suit y. A single number stands for a constant curve."""
    if values.is_complex() and not y.is_complex():
        remedy = "Return their real part or modulus, or give complex ydata"
        raise ShapeError(f"f must return real values, as ydata is real. {remedy}.")
    if y.is_complex() and not values.is_complex():
        raise ShapeError("ydata is complex, but f returns real values. Fit its modulus or a part.")
    points = y.shape[-1] if y.ndim else values.numel()
    if values.shape not in ((points,), (), (1,)):
        given = f" for xdata of shape {tuple(x.shape)}" if isinstance(x, Tensor) else ""
        raise ShapeError(
            f"f returns shape {tuple(values.shape)}{given}, but ydata has {points} points for each "
            "curve. Put the points on the last axis of both, and pass batched_x=True if each fit "
            "has its own xdata.",
        )
