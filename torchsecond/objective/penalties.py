"""The per-group options `weight_decay`, `l1`, `lower` and `upper`, on the flat vector."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.objective.parameters import FlatParameters, as_real, working_dtype

NEUTRAL = {"weight_decay": 0.0, "l1": 0.0, "lower": -math.inf, "upper": math.inf}


class Box(NamedTuple):
    lower: Tensor
    upper: Tensor


def is_set(group: dict[str, Any], name: str) -> bool:
    value = group.get(name)
    return value is not None and not (isinstance(value, int | float) and value == NEUTRAL[name])


def _converted(value: Any, dtype: torch.dtype, towards: int) -> Tensor:
    """In the dtype, and rounded up or down if `towards` says so. NumPy does that, as a device may lack float64."""
    if isinstance(value, Tensor) and (value.dtype is not torch.float64 or dtype is torch.float64):
        return value.detach().to(dtype)
    exact = np.asarray(
        value.detach().cpu().numpy() if isinstance(value, Tensor) else value, np.float64
    )
    with np.errstate(over="ignore", invalid="ignore"):
        near: np.ndarray = exact.astype(np.float32 if dtype is torch.float32 else np.float64)
        near = np.where(
            (exact - near) * towards > 0,
            np.nextafter(near, near.dtype.type(math.copysign(math.inf, towards))),
            near,
        )
    return torch.from_numpy(near)


def _fits(value: Any, parameter: Tensor) -> bool:
    """Whether numbers, in lists or an array, broadcast to the parameter's shape."""
    try:
        return np.broadcast_shapes(np.shape(value), tuple(parameter.shape)) == tuple(
            parameter.shape
        )
    except ValueError:
        return False


def _has_entry_per_parameter(group: dict[str, Any], name: str) -> bool:
    """Whether the option is a list with an entry for each parameter, and not one array for them all."""
    value: Any = group.get(name)
    parameters = group["params"]
    if not isinstance(value, Sequence):
        return False
    if any(entry is None or isinstance(entry, Tensor) for entry in value):
        if len(value) != len(parameters):
            raise ValueError(
                f"{name} lists {len(value)} entries for {len(parameters)} parameters. Give one each; "
                f"within one, mark an entry as free by {NEUTRAL[name]:g}, not None."
            )
        return True
    if len(value) != len(parameters) or not all(map(_fits, value, parameters)):
        return False
    is_also_an_array = all(_fits(value, parameter) for parameter in parameters)
    if is_also_an_array and not all(np.array_equal(entry, value[0]) for entry in value):
        raise ValueError(
            f"{name}={value} could give one value to each of the {len(parameters)} parameters, or one to each entry "
            "of every parameter. For the first, give a list of tensors; for the second, one tensor."
        )
    return True


def spread(group: dict[str, Any], name: str, parameter: Tensor, inwards: int = 0) -> Tensor:
    """A group's option for one of its parameters, in that parameter's shape, device and precision."""
    value: Any = group.get(name)
    if _has_entry_per_parameter(group, name):
        value = next(entry for entry, owner in zip(value, group["params"]) if owner is parameter)
    value = NEUTRAL[name] if value is None else value
    values = _converted(value, working_dtype(parameter.dtype), inwards)
    if values.is_cpu and values.ndim == 0 and not parameter.is_cpu:
        values = parameter.new_full(
            (), values.item(), dtype=values.dtype
        )  # A copy from the host would wait.
    values = values.to(parameter.device)
    try:
        return values.expand(parameter.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} of shape {tuple(values.shape)} does not fit a parameter of shape "
            f"{tuple(parameter.shape)}. Give a number, or a list with one tensor per parameter."
        ) from None


def bound(group: dict[str, Any], name: str, parameter: Tensor) -> Tensor:
    """A bound in the parameter's dtype, rounded inwards unless that would cross the other bound."""
    lower, upper = spread(group, "lower", parameter, 1), spread(group, "upper", parameter, -1)
    low, high = lower.to(parameter.dtype), upper.to(parameter.dtype)
    infinity = torch.full_like(low, math.inf)
    inner_low = torch.where(low < lower, torch.nextafter(low, infinity), low)
    inner_high = torch.where(high > upper, torch.nextafter(high, -infinity), high)
    return torch.where(
        inner_low > inner_high,
        spread(group, "lower", parameter).to(parameter.dtype),
        inner_low if name == "lower" else inner_high,
    )


def _plainly_ordered(group: dict[str, Any]) -> bool:
    """Whether the bounds are numbers in order, which can be told without reading the device."""
    lower, upper = (
        group[name] if is_set(group, name) else NEUTRAL[name] for name in ("lower", "upper")
    )
    return isinstance(lower, int | float) and isinstance(upper, int | float) and lower < upper


def check_penalties(group: dict[str, Any]) -> None:
    """Raise a ValueError if the group's penalties or bounds make no sense."""
    names = [name for name in NEUTRAL if is_set(group, name)]
    for parameter in group["params"] if names else ():
        if parameter.is_complex() and names != ["weight_decay"]:
            raise ValueError(
                f"{names[-1]} needs real parameters. Put complex ones in a group of their own."
            )
        for name in {"weight_decay", "l1"}.intersection(names):
            if isinstance(group[name], int | float) and 0 <= group[name] < math.inf:
                continue
            values = spread(group, name, parameter)
            if not ((values >= 0) & values.isfinite()).all():
                raise ValueError(f"{name} must be finite and not negative, but is {group[name]}.")
        if ("lower" in names or "upper" in names) and not _plainly_ordered(group):
            lower, upper = spread(group, "lower", parameter), spread(group, "upper", parameter)
            if (crossed := ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))).any():
                raise ValueError(
                    f"The bounds are crossed or not numbers: lower {lower[crossed][0]:g} and upper "
                    f"{upper[crossed][0]:g}. Give lower <= upper; equal bounds fix a value."
                )


def _shared_number(groups: Sequence[dict[str, Any]], name: str) -> float | None:
    values = [group.get(name) for group in groups]
    if all(isinstance(value, int | float) and value == values[0] for value in values):
        return values[0]
    return None


class Penalties:
    """What the groups add to the closure's loss. A part that no group uses is None.

    Attributes:
        uniform_decay: the weight decay, if all the groups give the same number for it. Otherwise None.
    """

    def __init__(self, parameters: FlatParameters) -> None:
        owners = list(zip(parameters.groups, parameters.tensors))

        def used(*names: str) -> bool:
            return any(is_set(group, name) for group in parameters.groups for name in names)

        def weights(name: str) -> Tensor | None:
            if not used(name):
                return None
            values = [spread(group, name, tensor) for group, tensor in owners]
            return parameters.flatten(
                [
                    as_real(v * (1 + 1j)) if tensor.is_complex() else v
                    for v, (_, tensor) in zip(values, owners)
                ]
            )

        def bounds(name: str) -> Tensor:
            free = NEUTRAL[name]
            return parameters.flatten(
                [
                    torch.full_like(as_real(tensor), free)
                    if tensor.is_complex()
                    else bound(group, name, tensor)
                    for group, tensor in owners
                ]
            )

        self.decay = weights("weight_decay")
        self.uniform_decay = (
            0.0 if self.decay is None else _shared_number(parameters.groups, "weight_decay")
        )
        self.l1 = weights("l1")
        self.box = Box(bounds("lower"), bounds("upper")) if used("lower", "upper") else None
        self.smooth = self.l1 is None and self.box is None

    def project(self, x: Tensor) -> Tensor:
        return x if self.box is None else x.clamp(*self.box)

    def add_to(self, x: Tensor, loss: Tensor, gradient: Tensor | None) -> Tensor:
        """The penalised loss. The gradient gains the smooth part, in place."""
        if self.decay is not None:
            pull = self.decay * x
            if gradient is not None:
                gradient += pull
            loss = loss + pull @ x / 2
        return loss if self.l1 is None else loss + self.l1 @ x.abs()

    def subgradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The subgradient of least norm: zero exactly where x is optimal."""
        if self.l1 is not None:
            at_zero = gradient - gradient.clamp(-self.l1, self.l1)
            gradient = torch.where(x == 0, at_zero, gradient + self.l1 * x.sign())
        if self.box is not None:
            blocked = ((x <= self.box.lower) & (gradient > 0)) | (
                (x >= self.box.upper) & (gradient < 0)
            )
            gradient = gradient.masked_fill(blocked, 0)
        return gradient

    def proximal(self, x: Tensor, step: float | Tensor) -> Tensor:
        """Soft-threshold by step·l1, then project."""
        if self.l1 is not None:
            threshold = step * self.l1
            x = x - x.clamp(-threshold, threshold)
        return self.project(x)

    def orthant(self, x: Tensor, gradient: Tensor, subgradient: Tensor) -> tuple[Box, Tensor]:
        """The downhill box around x in which the penalised loss is smooth, and its gradient there."""
        lower, upper = self.box or (torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
        if self.l1 is None:
            return Box(lower, upper), gradient
        signs = torch.where(x == 0, -subgradient.sign(), x.sign())
        lower = torch.where((self.l1 > 0) & (signs >= 0), lower.clamp_min(0), lower)
        upper = torch.where((self.l1 > 0) & (signs <= 0), upper.clamp_max(0), upper)
        return Box(lower, upper), gradient + self.l1 * signs
