"""Lets a function evaluate the user's closure without leaving a trace on the parameters."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from torchsecond.objective.parameters import FlatParameters


@contextmanager
def preserved(parameters: FlatParameters) -> Iterator[Tensor]:
    """Yield the parameters' values as (n,). After the block, restore them and their `.grad`.

    It also empties `parameters.frozen`, or an `Objective` would clear those tensors' gradients.
    """
    parameters.frozen.clear()
    x = parameters.read()
    gradients = [tensor.grad for tensor in parameters.tensors]
    try:
        yield x
    finally:
        parameters.write(x)
        for tensor, gradient in zip(parameters.tensors, gradients):
            tensor.grad = gradient
