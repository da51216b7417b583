"""A note on a loss's autograd node that tells the Gauss-Newton methods what it is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_KEY = "torchsecond"


class Annotation(NamedTuple):
    output: Tensor
    """The model's output, in which the loss is elementwise."""
    information: Callable[[Tensor], Tensor]
    """The loss's expected second derivative, as a function of that output."""


def annotate(loss: Tensor, output: Tensor, information: Callable[[Tensor], Tensor]) -> Tensor:
    """Return `loss`, with an `Annotation` on its node.

    Args:
        loss: the loss of each entry of `output`, or the sum or mean of those.
        information: from `output`, the expected second derivative for each entry's loss. If `loss`
            is a mean, this includes the division by the number of entries.
    """
    if not torch.compiler.is_compiling() and loss.grad_fn is not None:
        notes: Any = loss.grad_fn.metadata
        notes[_KEY] = Annotation(output, information)
    return loss


def annotation_of(node: Any) -> Annotation | None:
    """What `annotate` left on this node of an autograd graph, if anything."""
    return node.metadata.get(_KEY)
