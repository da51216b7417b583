"""The per-group options `weight_decay`, `l1`, `lower` and `upper`.

With f the closure's loss, they give the problem

    minimise f(x) + Σ decayᵢ xᵢ² / 2 + Σ l1ᵢ |xᵢ|,  subject to lower ≤ x ≤ upper.

The first two terms are the *smooth part*. A group may give each option as a number, as an array
that broadcasts to each of its parameters, or as a list with one such entry for each parameter.

The functions here read and check an option for one parameter. `Penalties` joins the values for all
parameters into vectors of shape (n,).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsecond.objective.parameters import FlatParameters, Group, as_real, working_dtype

NEUTRAL = {"weight_decay": 0.0, "l1": 0.0, "lower": -math.inf, "upper": math.inf}
"""Each option, with the value at which it has no effect."""


class Box(NamedTuple):
    """Bounds on each coordinate. They are infinite where it is free."""

    lower: Tensor
    upper: Tensor


def is_set(group: Group, name: str) -> bool:
    """Whether the option may have an effect. An array counts as set, whatever it holds."""
    value = group.get(name)
    if value is None:
        return False
    return not (isinstance(value, int | float) and value == NEUTRAL[name])


def _as_tensor(
    value: Tensor | ArrayLike, dtype: torch.dtype, round_towards: float | None
) -> Tensor:
    """Convert numbers to float32 or float64. `round_towards` is as for `spread`."""
    if isinstance(value, Tensor):
        loses_digits = value.dtype is torch.float64 and dtype is not torch.float64
        if not loses_digits:
            return value.detach().to(dtype)
        value = value.detach().cpu().numpy()

    # NumPy does the rounding, as a device may lack float64.
    exact = np.asarray(value, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        rounded: np.ndarray = exact.astype(np.float32 if dtype is torch.float32 else np.float64)
        if round_towards is not None:
            is_on_wrong_side = rounded < exact if round_towards > 0 else rounded > exact
            neighbour = np.nextafter(rounded, rounded.dtype.type(round_towards))
            rounded = np.where(is_on_wrong_side, neighbour, rounded)
    return torch.from_numpy(rounded)


def _broadcasts_to(value: ArrayLike, parameter: Tensor) -> bool:
    """Whether numbers, in lists or an array, broadcast to the parameter's shape."""
    shape = tuple(parameter.shape)
    try:
        return np.broadcast_shapes(np.shape(value), shape) == shape
    except ValueError:
        return False


def _has_entry_per_parameter(group: Group, name: str) -> bool:
    """Whether the option is a list with an entry for each parameter, and not one array for all.

    A list that holds a tensor or None always has an entry for each parameter. A list of numbers is
    read in whichever way fits the shapes. If both ways fit and would differ, that is an error.
    """
    value = group.get(name)
    parameters = group["params"]
    if not isinstance(value, Sequence):
        return False
    if any(entry is None or isinstance(entry, Tensor) for entry in value):
        if len(value) != len(parameters):
            raise ValueError(
                f"{name} lists {len(value)} entries for {len(parameters)} parameters. Give one "
                f"each; within one, mark an entry as free by {NEUTRAL[name]:g}, not None."
            )
        return True
    if len(value) != len(parameters) or not all(map(_broadcasts_to, value, parameters)):
        return False
    is_also_an_array = all(_broadcasts_to(value, parameter) for parameter in parameters)
    if is_also_an_array and not all(np.array_equal(entry, value[0]) for entry in value):
        raise ValueError(
            f"{name}={value} could give one value to each of the {len(parameters)} parameters, or "
            "one to each entry of every parameter. For the first, give a list of tensors; for the "
            "second, one tensor."
        )
    return True


def spread(
    group: Group, name: str, parameter: Tensor, round_towards: float | None = None
) -> Tensor:
    """A group's option for one parameter, in that parameter's shape, device and working dtype.

    Args:
        round_towards: infinity to round up, minus infinity to round down, or None for the nearest.
    """
    value: Any = group.get(name)
    if _has_entry_per_parameter(group, name):
        value = next(entry for entry, owner in zip(value, group["params"]) if owner is parameter)
    if value is None:
        value = NEUTRAL[name]
    values = _as_tensor(value, working_dtype(parameter.dtype), round_towards)
    if values.is_cpu and values.ndim == 0 and not parameter.is_cpu:
        # Fill the number in on the device, as a copy from the host would wait.
        values = parameter.new_full((), values.item(), dtype=values.dtype)
    values = values.to(parameter.device)
    try:
        return values.expand(parameter.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} of shape {tuple(values.shape)} does not fit a parameter of shape "
            f"{tuple(parameter.shape)}. Give a number, or a list with one tensor per parameter."
        ) from None


def bound(group: Group, name: str, parameter: Tensor) -> Tensor:
    """The bound "lower" or "upper" of a parameter, in its own shape and dtype.

    It is rounded inwards, so that a value on it satisfies the bound that the user gave. Where the
    dtype has no number between the two bounds, both become the number nearest to `lower`.
    """
    lower = spread(group, "lower", parameter, round_towards=math.inf)
    upper = spread(group, "upper", parameter, round_towards=-math.inf)
    # Those are in the working dtype. A 16-bit parameter needs a second rounding inwards.
    near_lower = lower.to(parameter.dtype)
    near_upper = upper.to(parameter.dtype)
    infinity = torch.full_like(near_lower, math.inf)
    inner_lower = torch.where(near_lower < lower, torch.nextafter(near_lower, infinity), near_lower)
    inner_upper = torch.where(
        near_upper > upper, torch.nextafter(near_upper, -infinity), near_upper
    )

    have_crossed = inner_lower > inner_upper
    fixed_value = spread(group, "lower", parameter).to(parameter.dtype)
    inner = inner_lower if name == "lower" else inner_upper
    return torch.where(have_crossed, fixed_value, inner)


def check_penalties(group: Group) -> None:
    """Raise a ValueError if the group's penalties or bounds make no sense."""
    names = [name for name in NEUTRAL if is_set(group, name)]
    if not names:
        return
    for parameter in group["params"]:
        if parameter.is_complex() and names != ["weight_decay"]:
            raise ValueError(
                f"{names[-1]} needs real parameters. Put complex ones in a group of their own."
            )
        for name in ("weight_decay", "l1"):
            if name in names:
                _check_weights(group, name, parameter)
        if "lower" in names or "upper" in names:
            _check_bounds(group, parameter)


def _check_weights(group: Group, name: str, parameter: Tensor) -> None:
    value = group[name]
    if isinstance(value, int | float) and 0 <= value < math.inf:
        return  # The usual case, which needs no wait for the device.
    weights = spread(group, name, parameter)
    if not ((weights >= 0) & weights.isfinite()).all():
        raise ValueError(f"{name} must be finite and not negative, but is {value}.")


def _check_bounds(group: Group, parameter: Tensor) -> None:
    lower = group["lower"] if is_set(group, "lower") else -math.inf
    upper = group["upper"] if is_set(group, "upper") else math.inf
    if isinstance(lower, int | float) and isinstance(upper, int | float) and lower < upper:
        return  # The usual case, which needs no wait for the device.
    lower = spread(group, "lower", parameter)
    upper = spread(group, "upper", parameter)
    is_invalid = ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))
    if is_invalid.any():
        raise ValueError(
            f"The bounds are crossed or not numbers: lower {lower[is_invalid][0]:g} and upper "
            f"{upper[is_invalid][0]:g}. Give lower <= upper; equal bounds fix a value."
        )


def _is_used(parameters: FlatParameters, name: str) -> bool:
    return any(is_set(group, name) for group in parameters.groups)


def _flat_weights(parameters: FlatParameters, name: str) -> Tensor | None:
    """(n,). The weights of "weight_decay" or "l1", or None if no group sets them."""
    if not _is_used(parameters, name):
        return None
    pieces = []
    for group, tensor in zip(parameters.groups, parameters.tensors):
        weights = spread(group, name, tensor)
        if tensor.is_complex():
            weights = as_real(weights * (1 + 1j))  # The same weight for both parts of a number.
        pieces.append(weights)
    return parameters.flatten(pieces)


def _flat_bound(parameters: FlatParameters, name: str) -> Tensor:
    """(n,). The bound "lower" or "upper". Complex parameters are always free."""
    pieces = []
    for group, tensor in zip(parameters.groups, parameters.tensors):
        if tensor.is_complex():
            pieces.append(torch.full_like(as_real(tensor), NEUTRAL[name]))
        else:
            pieces.append(bound(group, name, tensor))
    return parameters.flatten(pieces)


def _shared_number(groups: Sequence[Group], name: str) -> float | None:
    """The option's value, if it is the same number in all groups."""
    values = [group.get(name) for group in groups]
    if all(isinstance(value, int | float) and value == values[0] for value in values):
        return values[0]
    return None


class Penalties:
    """The penalties and bounds on the flat vector. Every vector here has the shape (n,).

    Attributes:
        decay, l1: the weights of the two penalties. Each is None if no group uses it.
        uniform_decay: the weight decay, if it is one number for all groups. Otherwise None.
        box: the bounds, or None if no group has any.
        smooth: whether there is neither l1 nor a bound.
    """

    def __init__(self, parameters: FlatParameters) -> None:
        self.decay = _flat_weights(parameters, "weight_decay")
        self.uniform_decay: float | None = 0.0
        if self.decay is not None:
            self.uniform_decay = _shared_number(parameters.groups, "weight_decay")
        self.l1 = _flat_weights(parameters, "l1")
        self.box: Box | None = None
        if _is_used(parameters, "lower") or _is_used(parameters, "upper"):
            self.box = Box(_flat_bound(parameters, "lower"), _flat_bound(parameters, "upper"))
        self.smooth = self.l1 is None and self.box is None

    def project(self, x: Tensor) -> Tensor:
        """The nearest point within the bounds."""
        return x if self.box is None else x.clamp(*self.box)

    def add_to(self, x: Tensor, loss: Tensor, gradient: Tensor | None) -> Tensor:
        """Return the loss plus both penalties. Add the decay's gradient to `gradient` in place."""
        if self.decay is not None:
            decay_gradient = self.decay * x
            if gradient is not None:
                gradient += decay_gradient
            loss = loss + decay_gradient @ x / 2
        if self.l1 is not None:
            loss = loss + self.l1 @ x.abs()
        return loss

    def subgradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The subgradient of least norm, given the gradient of the smooth part.

        It is zero exactly where x meets the first-order conditions for a minimum.
        """
        if self.l1 is not None:
            # At zero, the l1 term can take any slope in [-l1, l1], and cancels what it can.
            at_zero = gradient - gradient.clamp(-self.l1, self.l1)
            gradient = torch.where(x == 0, at_zero, gradient + self.l1 * x.sign())
        if self.box is not None:
            is_held_below = (x <= self.box.lower) & (gradient > 0)
            is_held_above = (x >= self.box.upper) & (gradient < 0)
            gradient = gradient.masked_fill(is_held_below | is_held_above, 0)
        return gradient

    def proximal(self, x: Tensor, step: float | Tensor) -> Tensor:
        """The proximal operator of l1 and the bounds: soft-threshold by step·l1, then project."""
        if self.l1 is not None:
            threshold = step * self.l1
            x = x - x.clamp(-threshold, threshold)
        return self.project(x)

    def orthant(self, x: Tensor, gradient: Tensor, subgradient: Tensor) -> tuple[Box, Tensor]:
        """Turn the l1 penalty near x into bounds and a linear term.

        Where no penalised coordinate changes its sign, the penalty is linear. A coordinate at zero
        gets the sign of its way downhill, and is fixed at zero if it has no such way.

        Returns:
            The part of that orthant within the bounds, and the whole loss's gradient at x in it.
        """
        if self.box is None:
            lower = torch.full_like(x, -math.inf)
            upper = torch.full_like(x, math.inf)
        else:
            lower, upper = self.box
        if self.l1 is None:
            return Box(lower, upper), gradient
        signs = torch.where(x == 0, -subgradient.sign(), x.sign())
        lower = torch.where((self.l1 > 0) & (signs >= 0), lower.clamp_min(0), lower)
        upper = torch.where((self.l1 > 0) & (signs <= 0), upper.clamp_max(0), upper)
        return Box(lower, upper), gradient + self.l1 * signs
