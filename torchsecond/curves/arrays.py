"""Arrays in any of their spellings, as tensors."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsecond.linalg.arrays import shared
from torchsecond.tables.containers import is_pandas, wrap_pandas_array


def as_tensor(values: object, name: str, precision: torch.dtype = torch.float64) -> Tensor:
    """A tensor as it is. Anything else in this precision, with NaN for what is missing."""
    if isinstance(values, list | tuple) and tensors_in(values):
        return _stacked(values, name, precision)
    if not isinstance(values, Tensor):
        return shared(_as_array(values, name, precision))
    return values.clone() if values.is_inference() else values


def tensors_in(values: object) -> list[Tensor]:
    """A tensor, or those that lists and dictionaries hold at any depth."""
    if isinstance(values, Tensor):
        return [values]
    if isinstance(values, Mapping):
        values = list(values.values())
    if not isinstance(values, list | tuple):
        return []
    tensors = []
    for entry in values:
        if not isinstance(entry, float | int):
            tensors += tensors_in(entry)
    return tensors


def as_real_tensor(values: object, name: str, like: Tensor) -> Tensor:
    """In the dtype and on the device of `like`."""
    tensor = as_tensor(values, name, like.dtype)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, but is complex. Give each part a parameter.")
    return converted(tensor, like)


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """In the precision and on the device of `like`. A complex tensor stays complex."""
    dtype = like.dtype.to_complex() if tensor.is_complex() else like.dtype
    return tensor.to(dtype).to(like.device)  # In this order, as a device may lack float64.


def broadcast(values: Tensor, name: str, shape: Sequence[int]) -> Tensor:
    if not broadcasts(values.shape, shape):
        problem = f"which does not broadcast to {tuple(shape)}"
        raise ValueError(f"{name} has shape {tuple(values.shape)}, {problem}.")
    return values.expand(tuple(shape))


def broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    sizes = zip(reversed(shape), reversed(target))
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in sizes)


def end_to_end(values: Tensor) -> Tensor:
    """The real parts and then the imaginary ones, along the last dimension."""
    return torch.cat([values.real, values.imag], -1)


def is_masked(values: object) -> bool:
    """Whether it is a masked array, or a list of them."""
    if isinstance(values, list | tuple):
        return any(isinstance(entry, np.ma.MaskedArray) for entry in values)
    return isinstance(values, np.ma.MaskedArray)


def _stacked(entries: Sequence[object], name: str, precision: torch.dtype) -> Tensor:
    device = tensors_in(entries)[0].device
    parts = [as_tensor(entry, name, precision).to(device) for entry in entries]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"The entries of {name} differ in shape. Give them all the same one.")
    return torch.stack(parts)


def _as_array(values: object, name: str, precision: torch.dtype) -> np.ndarray:
    """A real or complex array in this precision, with NaN for masked and missing entries."""
    try:
        if values is None:
            raise TypeError("it is None")
        values = wrap_pandas_array(values)
        # pandas has its own NA, which NumPy cannot convert.
        if is_pandas(values) and np.asarray(values.isna()).any():
            values = values.astype("Float64").to_numpy(np.float64, na_value=math.nan)
        array = np.ma.asarray(values) if is_masked(values) else np.asarray(values)
        if array.dtype.kind in "Mm":
            raise TypeError("they are dates or durations")
        dtype = np.dtype(np.float32 if precision is torch.float32 else np.float64)
        if array.dtype.kind == "c":
            dtype = np.promote_types(dtype, np.complex64)
        return np.ma.filled(array.astype(dtype, copy=False), math.nan)
    except (TypeError, ValueError) as error:
        message = f"{name} must be an array of numbers, but {error}. Convert it first."
        raise ValueError(message) from None
