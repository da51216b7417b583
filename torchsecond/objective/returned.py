"""Checks what a closure returned, and differentiates it if the closure did not."""

import math
from typing import Any, SupportsFloat

import numpy as np
from torch import Tensor

from torchsecond.objective.parameters import as_real
from torchsecond.objective.tape import UNCONNECTED, Tape, check_scalar, gradient_stamps

# The share by which the returned loss may differ from the differentiated one: enough for a total kept in bfloat16.
_LOSS_TOLERANCE = 0.1


def ensure_gradient(
    loss: Any,
    parameters: list[Tensor],
    is_shard: bool,
    tape: Tape | None = None,
    untouched: list[tuple[int, int]] | None = None,
) -> Any:
    """Check what a closure returned, and call backward() on it if the closure did not.

    Args:
        is_shard: other ranks hold data too, so that a bare zero is the loss of a rank that has none.
        tape: the one that watched the closure, if any did.
        untouched: the `gradient_stamps` of any gradients that the closure did not make.
    """
    _check_is_number(loss)
    is_stale = untouched is not None and gradient_stamps(parameters) == untouched
    if has_gradient(parameters, tape) and not is_stale:
        return loss
    if isinstance(loss, Tensor) and loss.requires_grad and not (tape and tape.roots):
        _differentiate(loss, tape)
    # A closure may answer a point outside its domain with a bare infinity.
    if not has_gradient(parameters, tape) and math.isfinite(as_float(loss)):
        if not is_shard or as_float(loss) != 0:
            raise ValueError(UNCONNECTED)
        if tape is not None:  # A sum over no entries gives this rank a graph, as the others have.
            tape.backward([as_real(parameters[0]).flatten()[:0].sum()], [None])
    return loss


def has_gradient(parameters: list[Tensor], tape: Tape | None) -> bool:
    """Whether some `.grad` is set, or will be by a backward pass that was put off."""
    return bool(tape and tape.put_off) or any(tensor.grad is not None for tensor in parameters)


def _check_is_number(loss: Any) -> None:
    if isinstance(loss, Tensor):
        check_scalar(loss)
    elif not isinstance(loss, SupportsFloat) or (isinstance(loss, np.ndarray) and loss.size != 1):
        raise TypeError(
            f"The closure must return the loss, but returned {type(loss).__name__}. End it with `return loss`."
        )


def _differentiate(loss: Tensor, tape: Tape | None) -> None:
    """Call backward() on the loss, unless its graph has been freed."""
    try:
        if tape is None:
            loss.backward()
        else:
            tape.backward([loss], [None])
    except RuntimeError as error:
        if "a second time" not in str(error):
            raise


def as_float(loss: Any) -> float:
    return float(loss.item() if isinstance(loss, Tensor | np.ndarray) else loss)


def differentiated_loss(tape: Tape) -> Tensor | None:
    """The sum of the losses on which backward() was called, if the gradient is that sum's and nothing else."""
    roots = tape.called_on
    if (
        tape.handles_gradients
        or tape.has_others
        or not roots
        or any(seed is not None for seed in tape.seeds)
    ):
        return None
    total = roots[0].detach().reshape(())
    for root in roots[1:]:
        total = total + root.detach().reshape(())
    return total


def describe_other_loss(returned: Any, tape: Tape) -> str | None:
    """The complaint, if the closure returned another loss than it differentiated."""
    roots = tape.called_on
    if len(roots) == 1 and roots[0] is returned:
        return None
    total = differentiated_loss(tape)
    if total is None:
        return None
    size = sum(abs(root.item()) for root in roots)
    if not abs(total.item() - as_float(returned)) > _LOSS_TOLERANCE * size:
        return None
    return (
        f"The closure returned a loss of {as_float(returned):.6g} but called backward() on {total.item():.6g}, so "
        "the gradient is not that of the loss. Return the loss that you differentiate, summed over any chunks, or "
        "take fixed steps with line_search_fn=None. If a GradScaler is the cause, drop it and use autocast with "
        "bfloat16."
    )
