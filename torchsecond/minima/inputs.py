"""Reads `x0`, `args` and the bounds as tensors, and says what is wrong with them."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree

from torchsecond.batch.bounds import Bounds

# NumPy's letters for boolean, signed, unsigned, floating-point and complex dtypes.
_NUMERIC_KINDS = "biufc"


def read_start(x0: object, batched: bool) -> Tensor:
    """A copy without a graph. Anything but a floating-point tensor becomes float64."""
    if isinstance(x0, Tensor):
        start = x0.detach().clone(memory_format=torch.contiguous_format)
        if not (start.is_floating_point() or start.is_complex()):
            start = start.double()
    else:
        start = _numbers(x0, "x0").detach().clone()
    if batched and start.ndim == 0:
        raise ValueError(
            "With batched=True, the first dimension of x0 counts the problems, but x0 is a single "
            "number. Give a start for each problem."
        )
    if math.prod(start.shape[1:] if batched else start.shape) == 0:
        raise ValueError(f"x0 has the shape {tuple(start.shape)}, and so no variables to minimise.")
    is_finite = start.isfinite()
    if not is_finite.all():
        place = (~is_finite).nonzero()[0].tolist()
        raise ValueError(
            f"x0 must be finite, but x0{place or ''} is {start[tuple(place)].item()}. "
            "Start where f is defined."
        )
    return start


def _numbers(value: object, name: str) -> Tensor:
    """Float64, from arrays, numbers and lists. Tensors among them keep their graphs and device."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple):
        tensors = [leaf for leaf in _pytree.tree_leaves(value) if isinstance(leaf, Tensor)]
        if tensors:
            parts = [_numbers(entry, name).to(tensors[0].device, torch.float64) for entry in value]
            if len({part.shape for part in parts}) > 1:
                raise ValueError(f"The entries of {name} differ in shape. Give one array.")
            return torch.stack(parts)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "USmM":
            raise ValueError("they are text or dates")
        return torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, but is not: {error}.") from None


class Arguments(NamedTuple):
    """`args`, with the tensors that lie anywhere in it taken out."""

    tensors: tuple[Tensor, ...]
    """Those of one or more dimensions."""
    layout: "ArgumentLayout"


class ArgumentLayout:
    """Puts tensors back into the places that they had in `args`."""

    def __init__(self, leaves: list[object], structure: _pytree.TreeSpec) -> None:
        self._places = [place for place, leaf in enumerate(leaves) if _has_rows(leaf)]
        self._leaves = [None if _has_rows(leaf) else leaf for leaf in leaves]
        self._structure = structure

    def filled(self, tensors: Sequence[Tensor]) -> tuple[object, ...]:
        leaves = list(self._leaves)
        for place, tensor in zip(self._places, tensors):
            leaves[place] = tensor
        return _pytree.tree_unflatten(leaves, self._structure)


def _has_rows(leaf: object) -> TypeGuard[Tensor]:
    return isinstance(leaf, Tensor) and leaf.ndim > 0


def read_arguments(args: object, start: Tensor, batched: bool, keep_integers: bool) -> Arguments:
    """Arrays and lists of numbers become tensors like `start`. All else is passed on as it is.

    Args:
        keep_integers: leave those of whole numbers as integers, for an f that indexes by them.
    """
    arguments = []
    for position, argument in enumerate(args if isinstance(args, tuple) else (args,)):
        leaves, structure = _pytree.tree_flatten(argument, is_leaf=_is_list_of_numbers)
        leaves = [_as_argument(leaf, start, keep_integers) for leaf in leaves]
        for leaf in leaves:
            if batched and _has_rows(leaf) and len(leaf) != len(start):
                raise ValueError(
                    f"With batched=True, args[{position}] needs a row for each of the "
                    f"{len(start):,} problems in x0, but has the shape {tuple(leaf.shape)}. "
                    "To share a tensor among the problems, let f close over it."
                )
        arguments.append(_pytree.tree_unflatten(leaves, structure))
    leaves, structure = _pytree.tree_flatten(tuple(arguments))
    return Arguments(tuple(filter(_has_rows, leaves)), ArgumentLayout(leaves, structure))


def _is_list_of_numbers(value: object) -> bool:
    if not isinstance(value, list) or not value:
        return False
    try:
        return np.asarray(value).dtype.kind in _NUMERIC_KINDS and not _holds_tensor(value)
    except (TypeError, ValueError, RuntimeError):
        return False


def _holds_tensor(value: object) -> bool:
    return any(isinstance(leaf, Tensor) for leaf in _pytree.tree_leaves(value))


def _as_argument(leaf: object, start: Tensor, keep_integers: bool) -> object:
    """One leaf of `args`. An array or a list of numbers becomes a tensor on the start's device.

    Booleans stay booleans. Other numbers take the start's precision, unless they are integers and
    `keep_integers` is set.
    """
    if isinstance(leaf, Tensor) and leaf.is_inference():
        return leaf.clone()  # Autograd cannot save the original.
    is_array = hasattr(leaf, "__array__") and not isinstance(leaf, Tensor | np.generic | type)
    if not is_array and not _is_list_of_numbers(leaf):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind not in _NUMERIC_KINDS:
        return leaf
    if array.dtype.kind == "b":
        return torch.from_numpy(array.copy()).to(start.device)
    if array.dtype.kind in "iu" and keep_integers:
        return torch.from_numpy(array.astype(np.int64)).to(start.device)
    dtype = start.dtype.to_complex() if array.dtype.kind == "c" else start.dtype.to_real()
    return _numbers(array, "args").to(start.device, dtype)


def read_bounds(
    lower: object, upper: object, bounds: object, start: Tensor, batched: bool
) -> Bounds | None:
    """Both sides in the shape of `start`, with their graphs. None if nothing is bounded."""
    if bounds is None and lower is None and upper is None:
        return None
    if start.is_complex():
        raise ValueError(
            "Bounds need real variables, but x0 is complex. Use real and imaginary parts."
        )
    if bounds is None:
        names = "lower", "upper"
        shape = tuple(start.shape)
    elif lower is not None or upper is not None:
        raise ValueError("Give either bounds, or lower and upper, but not both.")
    else:
        lower, upper = _sides_of(bounds)
        names = "bounds", "bounds"
        # As in SciPy, they go by the variables in their flat order.
        shape = (len(start), math.prod(start.shape[1:])) if batched else (start.numel(),)
    lower = _side(lower, -math.inf, names[0], shape, start)
    upper = _side(upper, math.inf, names[1], shape, start)

    is_sound = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if not is_sound.all():
        place = tuple((~is_sound).nonzero()[0].tolist())
        raise ValueError(
            f"The bounds are crossed or not numbers at x0{list(place) or ''}: lower "
            f"{lower[place].item():g} and upper {upper[place].item():g}. Give lower <= upper."
        )
    return Bounds(lower, upper)


def _sides_of(bounds: object) -> tuple[object, object]:
    """From SciPy's `Bounds`, or from a pair for each variable."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, Tensor) and bounds.ndim > 1 and bounds.shape[-1] == 2:
        return bounds[..., 0], bounds[..., 1]
    try:
        pairs = [_sides_of_entry(entry) for entry in bounds]  # type: ignore[attr-defined]
    except (TypeError, ValueError):  # It is not iterable, or an entry is no pair.
        raise ValueError(
            "bounds must hold a (lower, upper) pair for each variable, as in SciPy's minimize. "
            "For the same two numbers throughout, pass lower= and upper=."
        ) from None
    return [low for low, _ in pairs], [high for _, high in pairs]


def _sides_of_entry(entry: Iterable[object]) -> tuple[object, object]:
    """An entry is one variable's pair, or all the pairs of one problem of a batch."""
    if any(isinstance(part, list | tuple) or getattr(part, "ndim", 0) > 0 for part in entry):
        return _sides_of(entry)
    low, high = entry
    return low, high


def _side(
    value: object, unbounded: float, name: str, shape: tuple[int, ...], start: Tensor
) -> Tensor:
    """One side of the bounds, broadcast to `shape` and then given the shape of `start`.

    None, as a whole or as an entry, stands for `unbounded`, which is that side's infinity.
    """
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    value = _pytree.tree_map(lambda entry: unbounded if entry is None else entry, value)
    side = _numbers(value, name).to(start.device, start.dtype)
    try:
        return side.broadcast_to(shape).reshape(start.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has values in the shape {tuple(side.shape)}, which does not fit x0 of the "
            f"shape {tuple(start.shape)}. Give one for each variable."
        ) from None
