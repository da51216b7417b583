"""Converts NumPy arrays to tensors, without a copy where possible."""

import warnings

import numpy as np
import torch
from torch import Tensor


def shared(array: np.ndarray) -> Tensor:
    """A tensor that shares the array's memory, or a copy if torch cannot describe its layout.

    The array may be read-only, so the caller must never write to the result.
    """
    has_unsupported_stride = any(
        stride < 0 or stride % array.itemsize != 0 for stride in array.strides
    )
    if has_unsupported_stride or not array.flags.aligned:
        return torch.from_numpy(array.copy())
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
