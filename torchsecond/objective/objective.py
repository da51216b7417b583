"""The function being minimised: closure, penalties and ranks together."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.linalg.vectors import read
from torchsecond.objective.closure import Closure, ClosureCaller, ClosureTraits, Recording
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.penalties import Penalties
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.tape import GraphNotRetainable, Tape

Measure = Callable[[Tensor, Tensor], Sequence[Tensor]]


class BudgetSpent(Exception):
    """Raised in place of a closure call that would exceed `max_eval`."""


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
    tape: Tape
    closure_loss: Tensor
    point: Point | None
    """If it was not."""


class Objective:
    """Evaluates the closure for one call of `step` or `minimize`, within its budget."""

    def __init__(
        self,
        closure: Closure,
        parameters: FlatParameters,
        *,
        ranks: Ranks,
        traits: ClosureTraits,
        max_eval: int | None = None,
        recording: Recording | None = None,
        replay_randomness: bool = True,
        maximize: bool = False,
    ) -> None:
        self.parameters = parameters
        self.penalties = Penalties(parameters)
        self.ranks = ranks
        self.traits = traits
        self.max_eval = max_eval
        self.recording = recording
        self.maximize = maximize
        self.evaluations = 0
        self.products = 0
        self.first_loss: Tensor | float = math.nan
        self.measured_noise = 0.0
        self._autocast = torch.is_autocast_enabled(parameters.device.type)
        self._call = ClosureCaller(closure, parameters, traits, replay_randomness)
        self._written: Tensor | None = None
        self._latest: Point | None = None
        self._tape: Tape | None = None
        traits.notice(parameters.coarsest)

    @property
    def epsilon(self) -> float:
        """The machine epsilon of the coarsest dtype involved."""
        return torch.finfo(self.traits.coarsest).eps

    def noise(self, loss: float) -> float:
        """The size below which a difference of losses is rounding."""
        return max(min(16 * self.epsilon, 0.01) * abs(loss), self.measured_noise)

    @property
    def agreement(self) -> float:
        """How far two ways to the same derivative may differ. float32 products may be made in TF32's ten bits."""
        return math.sqrt(self.epsilon) if self.traits.coarsest is torch.float64 else max(4 * self.epsilon, 0.01) * 2

    def gives_gradient(self, point: Point, gradients: Sequence[Tensor | None]) -> bool:
        """Whether these, from the loss's graph, are what the closure left in `.grad`."""
        mine, decay = self.ranks.mean(self.parameters.flatten(gradients)), self.penalties.decay
        pull = 0 if decay is None else decay * point.x
        size = mine.abs() + abs(pull) + math.sqrt(self.epsilon) * mine.abs().max()
        return bool(((mine + pull - point.gradient).abs() <= self.agreement * size).all())

    def outside_autocast(self) -> AbstractContextManager[Any]:
        """An enclosing autocast block is meant for the closure, not for the optimizer's own algebra."""
        return torch.autocast(self.parameters.device.type, enabled=False) if self._autocast else nullcontext()

    def start(self) -> Point:
        """Evaluate where the parameters are, once they are inside the bounds and equal on all ranks."""
        given = self.parameters.read()
        had_group = self.ranks.group is not None
        x = given.clone() if had_group else given
        self.ranks.broadcast(x)
        try:
            with self.ranks.adopting():
                point = self.evaluate(self.penalties.project(x))
            if not point.finite:
                raise ValueError(_describe_bad_start(point))
        except BaseException:
            self.parameters.write(given)
            raise
        return point

    def can_afford(self, evaluations: int) -> bool:
        return self.max_eval is None or self.evaluations + evaluations <= self.max_eval

    def release(self) -> None:
        """Let the parameters be moved, provided that the budget allows them to be evaluated then."""
        if not self.can_afford(1):
            raise BudgetSpent
        self._written = self._latest = self._tape = None

    def evaluate(self, x: Tensor, measure: Measure | None = None, record: bool = True) -> Point:
        """Move the parameters to `x` and call the closure. Reads the device once.

        Args:
            measure: gives, from x and the gradient, more scalars to bring along in that read.
            record: keep the graph, if the method needs it.
        """
        self.release()
        self._written = x = self.parameters.write(x)
        self.evaluations += 1
        try:
            loss, gradient = self._loss_and_gradient(keep_graph=record and self.recording is not None)
        except GraphNotRetainable:
            self.recording = None
            return self.evaluate(x, measure)
        return self._point(x, loss, gradient, measure)

    def glance(self, x: Tensor) -> Glance:
        """As `evaluate`, but with the backward pass left to `complete`, if that is ever wanted."""
        self.release()
        self._written = x = self.parameters.write(x)
        self.evaluations += 1
        loss, tape = self._run(keep_graph=True, lazy=self.ranks.group is None)
        assert tape is not None
        if not tape.put_off:
            self._tape = tape
            point = self._point(x, *self._with_gradient(loss))
            return Glance(x, point.loss if point.finite else math.nan, tape, loss, point)
        return Glance(x, float(self.penalties.add_to(x, loss, None)), tape, loss, None)

    def complete(self, glance: Glance) -> Point:
        """The point of any glance since the last `evaluate`. It costs no closure call."""
        if glance.point is not None:
            return glance.point
        self._written = self._latest = None
        self._written = self.parameters.write(glance.x)
        for tensor in self.parameters.tensors:
            tensor.grad = None
        glance.tape.catch_up()
        self._tape = glance.tape
        return self._point(self._written, *self._with_gradient(glance.closure_loss))

    def _point(self, x: Tensor, loss: Tensor, gradient: Tensor, measure: Measure | None = None) -> Point:
        loss = self.penalties.add_to(x, loss, gradient)
        subgradient = self.penalties.subgradient(x, gradient)
        if not self.penalties.smooth:
            loss = loss + (gradient * 0).sum()  # A bound must not hide a gradient that is not finite.
        extras = () if measure is None else measure(x, gradient)
        value, *extremes = read(loss, *subgradient.aminmax(), *x.aminmax(), *extras)
        grad_norm, x_norm = max(-extremes[0], extremes[1]), max(-extremes[2], extremes[3])
        finite = math.isfinite(value) and math.isfinite(grad_norm) and math.isfinite(x_norm)
        self._latest = Point(x, value, gradient, subgradient, grad_norm, x_norm, extremes[4:], finite)
        return self._latest

    def _loss_and_gradient(self, keep_graph: bool) -> tuple[Tensor, Tensor]:
        loss, self._tape = self._run(keep_graph)
        return self._with_gradient(loss)

    def _run(self, keep_graph: bool, lazy: bool = False) -> tuple[Tensor, Tape | None]:
        device = self.parameters.device
        try:
            with torch.autocast(device.type) if self._autocast else nullcontext():
                returned, tape = self._call(self.recording.runner if self.recording else None, keep_graph, lazy)
        except GraphNotRetainable:
            raise
        except Exception:
            if self.ranks.group is not None:
                self._reduce(None, self.parameters.read())
            raise
        if self.evaluations == 1:
            self.first_loss = returned
        if not isinstance(returned, Tensor):
            return torch.tensor(float(returned), dtype=torch.float64, device=device), tape
        loss = returned if type(returned) is Tensor else Tensor.as_subclass(returned, Tensor)
        return loss if loss.ndim == 0 and loss.device == device else loss.to(device).reshape(()), tape

    def _with_gradient(self, loss: Tensor) -> tuple[Tensor, Tensor]:
        gradient = self.parameters.flatten([tensor.grad for tensor in self.parameters.tensors])
        if self.maximize:
            loss, gradient = -loss, gradient.neg_()
        return (loss, gradient) if self.ranks.group is None else self._reduce(loss, gradient)

    def _reduce(self, loss: Tensor | None, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Average over the ranks. A rank whose closure raised gives no loss, and the others raise too."""
        packed = torch.cat([gradient, gradient.new_zeros(2)])
        packed[-2], packed[-1] = (0, 1) if loss is None else (loss, 0)
        packed = self.ranks.mean(packed)
        if loss is not None and packed[-1]:
            raise RuntimeError("The closure raised on another rank; see that rank's traceback.")
        return packed[-2], packed[:-2]

    def tape(self, point: Point) -> Tape | None:
        """The graph of `point`, evaluated again if others came since. None if it cannot be kept."""
        if self.recording is not None and (self._latest is not point or self._tape is None):
            self.evaluate(point.x)
            self._latest = point
        return self._tape

    def move_to(self, point: Point) -> None:
        """Put the parameters at `point`, as its graph needs them."""
        if self._written is not point.x:
            self._written = None
            self.parameters.write(point.x)
            self._written = point.x

    def rest_on(self, point: Point) -> None:
        """Leave the parameters and their `.grad` as the closure saw and made them at `point`."""
        self.move_to(point)
        if self._latest is not point or self.ranks.group is not None:
            decay = self.penalties.decay
            gradient = point.gradient.clone() if decay is None else point.gradient - decay * point.x
            gradient = gradient.neg_() if self.maximize else gradient
            for tensor, piece in zip(self.parameters.tensors, self.parameters.split(gradient)):
                tensor.grad = torch.empty_like(tensor).copy_(piece)


def _describe_bad_start(point: Point) -> str:
    if not math.isfinite(point.x_norm):
        fault = "a parameter is NaN or infinite"
    elif not math.isfinite(point.loss):
        fault = f"the loss is {point.loss}"
    else:
        fault = "the gradient is NaN or infinite"
    return (
        f"The starting point is not finite: {fault}. Check the data for NaN and infinity, and start "
        "where the loss and its gradient are defined. The parameters were not changed."
    )
