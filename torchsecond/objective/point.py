"""The objective at one point."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsecond.objective.ranks import Ranks
from torchsecond.objective.tape import Tape


@dataclass(eq=False, slots=True)
class Point:
    """One evaluation. Its tensors are never changed."""

    x: Tensor
    loss: float
    gradient: Tensor
    """Of the smooth part of the loss."""
    subgradient: Tensor
    """The gradient as l1 and bounds leave it; zero at a minimiser."""
    grad_norm: float
    x_norm: float
    measured: list[float]
    """What the `measure` given to `evaluate` found."""
    finite: bool


class Glance(NamedTuple):
    """A closure call whose backward pass may have been put off."""

    x: Tensor
    loss: float
    tape: Tape | None
    closure_loss: Tensor
    point: Point | None
    """If it was not."""


def describe_bad_start(point: Point, ranks: Ranks) -> str:
    if not math.isfinite(point.x_norm):
        fault = "a parameter is NaN or infinite"
    elif not math.isfinite(point.loss):
        fault = f"the loss is {point.loss}"
    else:
        fault = "the gradient is NaN or infinite"
    shards = (
        " If a rank has no rows, use a sum, as the mean of nothing is NaN."
        if ranks.count > 1
        else ""
    )
    return (
        f"The starting point is not finite: {fault}. Check the data for NaN and infinity, and start "
        f"where the loss and its gradient are defined.{shards} The parameters were not changed."
    )
