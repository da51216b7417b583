"""The result of evaluating the objective at one vector x of n entries."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsecond.objective.ranks import Ranks
from torchsecond.objective.tape import Tape


@dataclass(eq=False, slots=True)
class Point:
    """An evaluation with its gradient. Its tensors are never changed."""

    x: Tensor
    """(n,)."""
    loss: float
    """With the penalties."""
    gradient: Tensor
    """(n,). The gradient of the smooth part of the loss: with weight decay, but without l1."""
    subgradient: Tensor
    """(n,). The subgradient of least norm, given l1 and the bounds. It is zero at a minimiser."""
    grad_norm: float
    """The infinity norm of `subgradient`."""
    x_norm: float
    """The infinity norm of `x`."""
    measured: list[float]
    """The values of the `measure` that was given to `Objective.evaluate`."""
    finite: bool
    """Whether the loss, the gradient and x are all finite."""


class ForwardEvaluation(NamedTuple):
    """A forward-only evaluation. `Objective.complete` turns it into a `Point`."""

    x: Tensor
    """(n,)."""
    loss: float
    """With the penalties. It is NaN if it is not finite, so that it compares as no decrease."""
    tape: Tape | None
    """Its graph, with any backward pass that is still to run."""
    closure_loss: Tensor
    """(). Without the penalties."""
    point: Point | None
    """The whole evaluation, if the backward pass has already run."""


def describe_bad_start(point: Point, ranks: Ranks) -> str:
    """The error message for a starting point that is not finite."""
    if not math.isfinite(point.x_norm):
        fault = "a parameter is NaN or infinite"
    elif not math.isfinite(point.loss):
        fault = f"the loss is {point.loss}"
    else:
        fault = "the gradient is NaN or infinite"
    advice_for_ranks = ""
    if ranks.count > 1:
        advice_for_ranks = " If a rank has no rows, use a sum, as the mean of nothing is NaN."
    return (
        f"The starting point is not finite: {fault}. Check the data for NaN and infinity, and "
        f"start where the loss and its gradient are defined.{advice_for_ranks} The parameters "
        "were not changed."
    )
