"""Turns what a closure call leaves behind, a loss and the parameters' `.grad`, into a `Point`.

1. Flatten the gradients into one vector of n entries. With `maximize`, negate it and the loss.
2. Average both over the ranks.
3. Add the penalties, and find the subgradient under l1 and the bounds.
4. Read the loss and the norms from the device, in one transfer.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsecond.objective.accuracy import Accuracy
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.penalties import Penalties
from torchsecond.objective.point import Point
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.readings import ScalarReader
from torchsecond.objective.traits import ClosureTraits

Measure = Callable[[Tensor, Tensor], Sequence[Tensor]]
"""Computes scalars from x and the gradient, which are read from the device with the loss."""


class PointMaker(Accuracy):
    """The part of `Objective` that does the arithmetic. It never calls the closure."""

    def __init__(
        self, parameters: FlatParameters, ranks: Ranks, traits: ClosureTraits, maximize: bool
    ) -> None:
        super().__init__(traits)
        self.parameters = parameters
        self.penalties = Penalties(parameters)
        self.ranks = ranks
        self.maximize = maximize
        self.reader = ScalarReader(parameters.device)

    def _point_from_gradients(
        self, x: Tensor, loss: Tensor, measure: Measure | None = None
    ) -> Point:
        """Steps 1 to 4 at `x`, of (n,), given this rank's loss of shape () and its `.grad`."""
        gradient = self.parameters.flatten([tensor.grad for tensor in self.parameters.tensors])
        if self.maximize:
            loss = -loss
            gradient.neg_()
        if self.ranks.group is not None:
            # One exchange averages both the gradient and the loss. That may round a float64 loss
            # to float32, but only if the parameters have no more, and then ε allows for it.
            gradient_and_loss = self.ranks.mean(torch.cat([gradient, loss.to(gradient)[None]]))
            loss = gradient_and_loss[-1]
            gradient = gradient_and_loss[:-1]

        loss = self.penalties.add_to(x, loss, gradient)
        subgradient = self.penalties.subgradient(x, gradient)
        if not self.penalties.smooth:
            # At a bound, the subgradient can be zero where the gradient is infinite. As 0·∞ is NaN,
            # this sum makes the loss show such an entry. Otherwise it adds zero.
            loss = loss + (gradient * 0).sum()

        extras = () if measure is None else measure(x, gradient)
        # The least and the greatest entry give an infinity norm, and show any that is not finite.
        numbers = self.reader.read(loss, *subgradient.aminmax(), *x.aminmax(), *extras)
        value, min_slope, max_slope, min_x, max_x, *measured = numbers
        grad_norm = max(abs(min_slope), abs(max_slope))
        x_norm = max(-min_x, max_x)
        finite = math.isfinite(value) and math.isfinite(grad_norm) and math.isfinite(x_norm)
        return Point(x, value, gradient, subgradient, grad_norm, x_norm, measured, finite)

    def matches_closure_gradient(self, point: Point, gradients: Sequence[Tensor | None]) -> bool:
        """Whether `gradients`, one for each parameter, agree with what the closure left in `.grad`.

        If the graph's own gradients do not, the closure has changed them, as by clipping. With
        `maximize`, they must be given negated, as `point.gradient` is.
        """
        from_graph = self.ranks.mean(self.parameters.flatten(gradients))
        decay = self.penalties.decay
        from_decay = torch.zeros_like(from_graph) if decay is None else decay * point.x
        # An entry that is small only by cancellation has the error of the larger ones.
        floor = math.sqrt(self.epsilon) * from_graph.abs().max()
        size = from_graph.abs() + from_decay.abs() + floor
        difference = (from_graph + from_decay - point.gradient).abs()
        return bool((difference <= self.agreement * size).all())
