"""Clears and examines the parameters' `.grad`, with or without buffers.

As a rule a `.grad` is cleared by setting it to None, and any tensor found there afterwards is new.
But a closure may write into an existing `.grad`, as `p.grad.copy_(g)` does. For such a closure each
`.grad` is a *buffer*: one tensor that stays in place, and is cleared to zeros. `objective.closure`
finds out which kind of closure it has, and passes the answer here as `has_buffers`.
"""

import torch
from torch import Tensor

from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.tape import GradientStamps, Tape, gradient_stamps


def clear_gradients(parameters: FlatParameters, has_buffers: bool) -> None:
    """Clear every `.grad`. That of a frozen tensor is cleared too, so that a write to it shows."""
    for tensor in [*parameters.tensors, *parameters.frozen.values()]:
        if not has_buffers:
            tensor.grad = None
        elif tensor.grad is None:
            tensor.grad = torch.zeros_like(tensor)
        else:
            tensor.grad.detach().zero_()


def frozen_with_gradients(parameters: FlatParameters, has_buffers: bool) -> list[int]:
    """The positions of the frozen tensors whose `.grad` has been written since it was cleared."""
    frozen = parameters.frozen
    written = [position for position, tensor in frozen.items() if tensor.grad is not None]
    if has_buffers:
        return [position for position in written if _has_nonzero_gradient(frozen[position])]
    return written


def stamps_if_untouched(tensors: list[Tensor], tape: Tape | None) -> GradientStamps | None:
    """The stamps of the buffers if a closure call may have made no gradient, and otherwise None.

    A buffer is never None, so only its zeros can show that. Given these stamps, `ensure_gradient`
    calls backward() although `.grad` is set.
    """
    if tape is not None and tape.deferred:
        return None  # The closure did call backward(), and that pass is still to run.
    if any(map(_has_nonzero_gradient, tensors)):
        return None
    return gradient_stamps(tensors)


def _has_nonzero_gradient(tensor: Tensor) -> bool:
    return tensor.grad is not None and bool(tensor.grad.to_dense().any())
