"""Checks what a closure returned, and differentiates it if the closure did not."""

import math
from typing import SupportsFloat

import numpy as np
import torch
from torch import Tensor

from torchsecond.objective.parameters import FlatParameters, as_real
from torchsecond.objective.tape import (
    UNCONNECTED_LOSS,
    GradientStamps,
    Tape,
    check_scalar,
    gradient_stamps,
)

Loss = Tensor | SupportsFloat
"""What a closure may return: a tensor or an array of one element, or a number."""

# The share by which the returned loss may differ from the differentiated one. It is enough for a
# total that was summed in bfloat16, and still shows a wrong factor or a missing chunk.
_LOSS_TOLERANCE = 0.1


def ensure_gradient(
    returned: object,
    parameters: list[Tensor],
    is_shard: bool,
    tape: Tape | None = None,
    untouched: GradientStamps | None = None,
) -> Loss:
    """Check what a closure returned, and call backward() on it if the closure did not.

    Args:
        is_shard: other ranks hold data too, so a plain zero is the loss of a rank that has none.
        tape: the tape that watched the closure, if one did.
        untouched: the stamps of gradients that the closure did not make, such as those from before
            it ran. If `.grad` still has these stamps, the closure has made no gradient.

    Returns:
        `returned`, which is now known to be a loss.
    """
    loss = _checked_loss(returned)
    is_stale = untouched is not None and gradient_stamps(parameters) == untouched
    if has_gradient(parameters, tape) and not is_stale:
        return loss
    was_differentiated = tape is not None and bool(tape.roots)
    if isinstance(loss, Tensor) and loss.requires_grad and not was_differentiated:
        _differentiate(loss, tape)
    if has_gradient(parameters, tape):
        return loss

    if not math.isfinite(as_float(loss)):
        return loss  # A closure may answer a point outside its domain with a plain infinity.
    is_rank_without_data = is_shard and as_float(loss) == 0
    if not is_rank_without_data:
        raise ValueError(UNCONNECTED_LOSS)
    if tape is not None:
        # A sum over no entries gives this rank a graph, as the others have.
        empty_sum = as_real(parameters[0]).flatten()[:0].sum()
        tape.backward([empty_sum], [None])
    return loss


def has_gradient(parameters: list[Tensor], tape: Tape | None) -> bool:
    """Whether some `.grad` is set, or will be set by a deferred backward pass."""
    if tape is not None and tape.deferred:
        return True
    return any(tensor.grad is not None for tensor in parameters)


def _checked_loss(loss: object) -> Loss:
    """The argument itself. Raises unless it is a single number."""
    if isinstance(loss, Tensor):
        check_scalar(loss)
    elif not isinstance(loss, SupportsFloat) or (isinstance(loss, np.ndarray) and loss.size != 1):
        raise TypeError(
            f"The closure must return the loss, but returned {type(loss).__name__}. "
            "End it with `return loss`."
        )
    return loss


def _differentiate(loss: Tensor, tape: Tape | None) -> None:
    """Call backward() on the loss. Do nothing if an earlier backward() has freed its graph.

    torch shows that case only by its message, "Trying to backward through the graph a second time".
    """
    try:
        if tape is None:
            loss.backward()
        else:
            tape.backward([loss], [None])
    except RuntimeError as error:
        if "a second time" not in str(error):
            raise


def as_float(loss: Loss) -> float:
    if isinstance(loss, Tensor | np.ndarray):
        return float(loss.item())
    return float(loss)


def as_scalar_tensor(loss: Loss, parameters: FlatParameters) -> Tensor:
    """The loss as a plain tensor of shape () on the parameters' device."""
    device = parameters.device
    if not isinstance(loss, Tensor):
        return torch.full((), as_float(loss), dtype=parameters.dtype, device=device)
    if type(loss) is not Tensor:
        loss = Tensor.as_subclass(loss, Tensor)
    if loss.ndim == 0 and loss.device == device:
        return loss
    return loss.to(device).reshape(())


def differentiated_loss(tape: Tape) -> Tensor | None:
    """The sum of the losses on which backward() was called.

    It is None unless `.grad` is known to be the gradient of exactly that sum.
    """
    roots = tape.called_on
    if not roots or tape.handles_gradients or tape.has_unrelated_backward:
        return None
    if any(seed is not None for seed in tape.seeds):
        return None
    total = roots[0].detach().reshape(())
    for root in roots[1:]:
        total = total + root.detach().reshape(())
    return total


def describe_other_loss(returned: Loss, tape: Tape) -> str | None:
    """An error message, if the closure returned one loss and differentiated another."""
    roots = tape.called_on
    if len(roots) == 1 and roots[0] is returned:
        return None
    total = differentiated_loss(tape)
    if total is None:
        return None
    size = sum(abs(root.item()) for root in roots)
    difference = abs(total.item() - as_float(returned))
    # Negated, so that a loss of NaN passes here and is reported as a start that is not finite.
    if not difference > _LOSS_TOLERANCE * size:
        return None
    return (
        f"The closure returned a loss of {as_float(returned):.6g} but called backward() on "
        f"{total.item():.6g}, so the gradient is not that of the loss. Return the loss that you "
        "differentiate, summed over any chunks, or take fixed steps with line_search_fn=None. If a "
        "GradScaler is the cause, drop it and use autocast with bfloat16."
    )
