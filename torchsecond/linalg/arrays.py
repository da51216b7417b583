"""NumPy's arrays as tensors."""

import warnings

import numpy as np
import torch
from torch import Tensor


def shared(array: np.ndarray) -> Tensor:
    """In the same memory, if torch can describe its layout. It is never written to."""
    is_odd = (
        any(stride < 0 or stride % array.itemsize for stride in array.strides)
        or not array.flags.aligned
    )
    if array.flags.writeable:
        return torch.from_numpy(array.copy() if is_odd else array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array.copy() if is_odd else array)
