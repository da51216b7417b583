"""The parameters' names, starts and bounds."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.curves.arrays import as_real_tensor, broadcast, broadcasts
from torchsecond.curves.calling import Function

# The frames between the warning of `_read_values` and the user's call of `curve_fit`.
_STACK_LEVEL = 5


class Parameters(NamedTuple):
    names: list[str]
    batch: tuple[int, ...]
    """The shape of the batch of fits."""
    start: Tensor
    """(fits, P)."""
    bounds: Bounds | None


class _Signature(NamedTuple):
    """The arguments of f after x."""

    names: list[str]
    required_count: int
    variadic_name: str | None
    """That of f's `*args`, if it has any."""

    def takes(self, count: int) -> bool:
        has_room = count <= len(self.names) or self.variadic_name is not None
        return has_room and count >= max(self.required_count, 1)

    def names_for(self, count: int) -> list[str]:
        if not self.takes(count):
            taken = f"{len(self.names)} parameters ({', '.join(self.names)})"
            raise ValueError(f"p0 has {count} entries for each fit, but f takes {taken}.")
        extra = [f"{self.variadic_name}[{index}]" for index in range(count - len(self.names))]
        return self.names[:count] + extra


def read_parameters(
    f: Function,
    p0: object,
    bounds: object,
    batch: tuple[int, ...],
    like: Tensor,
) -> Parameters:
    """`batch` is that of ydata. With a single curve, many starts make a batch too."""
    signature = _read_signature(f)
    start = None
    if p0 is not None:
        start = torch.atleast_1d(_read_values(p0, "p0", signature.takes, batch, like).detach())
        names = signature.names_for(start.shape[-1])
        batch = batch or tuple(start.shape[:-1])
        if not start.numel():
            raise ValueError(f"p0 holds no starts: it has shape {tuple(start.shape)}.")
    elif signature.names and signature.variadic_name is None:
        names = signature.names
    else:
        raise ValueError("The signature of f does not say how many parameters it has. Pass p0.")

    def by_fit(values: Tensor, name: str) -> Tensor:
        return broadcast(values, name, (*batch, len(names))).reshape(math.prod(batch), len(names))

    sides = []
    for side in _sides_of(bounds):
        values = _read_values(side, "bounds", lambda count: count in (1, len(names)), batch, like)
        sides.append(by_fit(values, "bounds"))
    limits = Bounds(*sides) if sides else None
    if start is None:
        start = like.new_ones(()) if limits is None else _inside(limits).view(*batch, len(names))
    parameters = Parameters(names, batch, by_fit(start, "p0"), limits)
    _check_start(parameters)
    return parameters


def _read_signature(f: Function) -> _Signature:
    """The positional arguments of f, or of its `forward` if it is a module."""
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *params), but is a {type(f).__name__}.")
    try:
        signature = inspect.signature(f.forward if isinstance(f, torch.nn.Module) else f)
    except ValueError:  # A compiled function may not have one.
        return _Signature([], 0, "p")
    positional = []
    variadic_name = None
    for argument in signature.parameters.values():
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            positional.append(argument)
        elif argument.kind is argument.VAR_POSITIONAL:
            variadic_name = argument.name
    after_x = positional[1:]
    required_count = sum(argument.default is argument.empty for argument in after_x)
    return _Signature([argument.name for argument in after_x], required_count, variadic_name)


def _read_values(
    values: object,
    name: str,
    is_valid_count: Callable[[int], bool],
    batch: tuple[int, ...],
    like: Tensor,
) -> Tensor:
    """A start or one side of the bounds, as (..., P).

    A list of arrays may hold one for each fit, or one for each parameter. Their shapes decide.
    If both readings suit `batch` and `is_valid_count`, which tests P, it holds one for each fit.
    """
    if not isinstance(values, list | tuple) or all(np.isscalar(entry) for entry in values):
        return as_real_tensor(values, name, like)
    entries = [as_real_tensor(entry, name, like) for entry in values]
    shapes = [entry.shape for entry in entries]
    try:
        by_parameter = torch.stack(torch.broadcast_tensors(*entries), -1)
    except RuntimeError:
        listed = ", ".join(str(tuple(shape)) for shape in shapes)
        message = f"The entries of {name} have the shapes {listed}. Give each that of the batch."
        raise ValueError(message) from None
    if len(set(shapes)) > 1:
        return by_parameter

    def is_valid(reading: Tensor) -> bool:
        suits_batch = not batch or broadcasts(reading.shape[:-1], batch)
        return suits_batch and is_valid_count(reading.shape[-1])

    by_fit = torch.stack(entries)
    if not is_valid(by_parameter):
        return by_fit
    if not is_valid(by_fit):
        return by_parameter
    # Nested lists spell out one array, whose last dimension counts the parameters.
    holds_arrays = all(hasattr(entry, "ndim") for entry in values)
    if batch and holds_arrays and not torch.equal(by_fit, by_parameter):
        warnings.warn(
            f"{name} is ambiguous: its {len(entries)} arrays are read as one for each fit, but "
            "could be one for each parameter. Stack them into one array, with the parameters last.",
            stacklevel=_STACK_LEVEL,
        )
    return by_fit


def _sides_of(bounds: object) -> tuple[object, ...]:
    """The lower and the upper bounds, or nothing if there are none."""
    sides = bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's `Bounds`.
        sides = (bounds.lb, bounds.ub)
    if sides is None:
        return ()
    if not _is_pair(sides):
        each = "each a number or one entry for each parameter"
        raise ValueError(f"bounds must be a pair (lower, upper), {each}.")
    are_numbers = all(isinstance(side, float) for side in sides)
    if are_numbers and tuple(sides) == (-math.inf, math.inf):
        return ()
    return tuple(sides)


def _is_pair(sides: object) -> TypeGuard[Iterable[object]]:
    return hasattr(sides, "__len__") and len(sides) == 2


def _inside(bounds: Bounds) -> Tensor:
    """As in SciPy: the middle of the bounds, or 1 inside the only one, or else 1."""
    lower, upper = bounds
    start = torch.where(upper.isfinite(), upper - 1, 1)
    start = torch.where(lower.isfinite(), lower + 1, start)
    return torch.where(lower.isfinite() & upper.isfinite(), (lower + upper) / 2, start).detach()


def _check_start(parameters: Parameters) -> None:
    """Raise a ValueError that names the first parameter whose bounds or start are at fault."""
    start = parameters.start

    def refuse(is_wrong: Tensor, fault: str, remedy: str) -> None:
        if not is_wrong.any():
            return
        fit, index = is_wrong.nonzero()[0].tolist()
        place = parameters.names[index] + (f" of fit {fit}" if len(start) > 1 else "")
        raise ValueError(f"{fault} at {place}, which starts at {start[fit, index]:g}. {remedy}.")

    bounds = parameters.bounds
    if bounds is not None:
        refuse(~(bounds.lower <= bounds.upper), "bounds are crossed or NaN", "Give lower <= upper")
    refuse(~start.isfinite(), "p0 is not finite", "Give a finite start")
    if bounds is not None:
        refuse(start != bounds.clamp(start), "p0 is outside the bounds", "Start inside them")
