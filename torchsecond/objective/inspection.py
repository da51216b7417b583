"""Learns a closure's traits from one call, which is said to be *inspected*.

Such a call runs under a `Tape`. While it runs, the runner from `inspecting` sees each operation.
Afterwards `learn_traits` reads the tape's record of the calls of backward().
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsecond.objective.returned import Loss, describe_other_loss
from torchsecond.objective.tape import Runner, Tape
from torchsecond.objective.traits import ClosureTraits

_LOSSES_THAT_ASSERT = (torch.nn.functional.binary_cross_entropy, torch._C._nn.binary_cross_entropy)
_DEVICE_ASSERT_WARNING = (
    "On a GPU, binary_cross_entropy (BCELoss) ends the process with a device-side assert if a "
    "probability is NaN or outside [0, 1], and a search may try such a point. Give the logits to "
    "binary_cross_entropy_with_logits (BCEWithLogitsLoss) instead."
)


def inspecting(runner: Runner, traits: ClosureTraits, device: torch.device) -> Runner:
    """Wrap a runner to note the dtype of each operation, and to warn of a dangerous loss."""

    def run(func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if func in _LOSSES_THAT_ASSERT and device.type != "cpu":
            traits.warn_once("binary_cross_entropy", _DEVICE_ASSERT_WARNING)
        result = runner(func, args, kwargs)
        if isinstance(result, Tensor) and result.requires_grad:
            traits.note_dtype(result.dtype)
        return result

    return run


def learn_traits(
    traits: ClosureTraits, returned: Loss, tape: Tape, allows_other_loss: bool
) -> None:
    """Update `traits` after an inspected call, in which the closure returned `returned`.

    Raises:
        ValueError: if this is the first inspection, the closure differentiated another loss than
            it returned, and the method does not allow that.
    """
    complaint = None if traits.seen else describe_other_loss(returned, tape)
    if complaint is not None:
        if not allows_other_loss:
            # A search compares losses with slopes, so both must be those of one function.
            raise ValueError(complaint)
        traits.returns_other_loss = True
    traits.seen = True
    traits.works_in_chunks = len(tape.roots) > 1
