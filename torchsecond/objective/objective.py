"""The function being minimised: closure, penalties and ranks together."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchsecond.objective.closure import Closure, ClosureCaller, ClosureRules, Recording
from torchsecond.objective.edits import EditWatch
from torchsecond.objective.errors import is_numerical
from torchsecond.objective.modes import CallersPrecision
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.penalties import Penalties
from torchsecond.objective.point import Glance, Point, describe_bad_start
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.readings import ScalarReader
from torchsecond.objective.returned import as_float
from torchsecond.objective.tape import GraphNotRetainable, Tape, run_as_written
from torchsecond.objective.traits import ClosureTraits

Measure = Callable[[Tensor, Tensor], Sequence[Tensor]]

_PRECISIONS = torch.float64, torch.float32, torch.float16, torch.bfloat16
_USUAL_RULES = ClosureRules()


class BudgetSpent(Exception):
    """Raised in place of a closure call that would exceed `max_eval`."""


class PatienceSpent(BudgetSpent):
    """Raised in place of a closure call when too many in a row have left the loss where it was."""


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
        rules: ClosureRules = _USUAL_RULES,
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
        self.repeats = 0
        """The evaluations that only served to get a known point's graph again."""
        self.products = 0
        self.trial_error: Exception | None = None
        """The numerical error that the latest call raised, if it did."""
        self._level, self._patience = math.nan, math.inf
        self.first_loss: Tensor | float = math.nan
        self.measured_noise = 0.0
        self.reader = ScalarReader(parameters.device)
        self.callers_precision = CallersPrecision(parameters.device)
        self._call = ClosureCaller(closure, parameters, traits, rules, is_shard=ranks.count > 1)
        self._edits = EditWatch(parameters, traits, max_eval)
        self._written: Tensor | None = None
        self._latest: Point | None = None
        self._tape: Tape | None = None
        traits.notice(parameters.coarsest)

    @property
    def epsilon(self) -> float:
        """The machine epsilon of the coarsest dtype involved."""
        return torch.finfo(self.traits.coarsest).eps

    @property
    def has_sixteen_bits(self) -> bool:
        return self.traits.coarsest.itemsize < 4

    @property
    def precision(self) -> float:
        """As `epsilon`, but a point that is merely as good as 16 bits allow has stalled, not converged."""
        return min(self.epsilon, torch.finfo(torch.float32).eps)

    @property
    def has_ready_gradient(self) -> bool:
        """Whether the closure only hands over a loss that was differentiated before the step."""
        return self._call.has_ready_gradient

    def noise(self, loss: float) -> float:
        """The size below which a difference of losses is rounding."""
        return max(min(16 * self.epsilon, 0.01) * abs(loss), self.measured_noise)

    @property
    def agreement(self) -> float:
        """How far two ways to the same derivative may differ. float32 products may be made in TF32's ten bits."""
        return (
            math.sqrt(self.epsilon)
            if self.traits.coarsest is torch.float64
            else max(4 * self.epsilon, 0.01) * 2
        )

    def gives_gradient(self, point: Point, gradients: Sequence[Tensor | None]) -> bool:
        """Whether these, from the loss's graph, are what the closure left in `.grad`."""
        mine, decay = self.ranks.mean(self.parameters.flatten(gradients)), self.penalties.decay
        pull = torch.zeros_like(mine) if decay is None else decay * point.x
        size = mine.abs() + pull.abs() + math.sqrt(self.epsilon) * mine.abs().max()
        return bool(((mine + pull - point.gradient).abs() <= self.agreement * size).all())

    def start(self) -> Point:
        """Evaluate where the parameters are, once they are inside the bounds and equal on all ranks."""
        given = self.parameters.read()
        x = given if self.ranks.group is None else given.clone()
        self.ranks.broadcast([x])
        try:
            with self.ranks.adopting():
                point = self.evaluate(self.penalties.project(x))
            if not point.finite:
                raise ValueError(describe_bad_start(point, self.ranks))
            self._agree_on_precision()
        except BaseException:
            self.parameters.write(given)
            raise
        return point

    def _agree_on_precision(self) -> None:
        """Every threshold follows from it, and a rank with no data may never meet the model's autocast."""
        self.traits.coarsest = _PRECISIONS[self.ranks.most(_PRECISIONS.index(self.traits.coarsest))]

    def renew_traits(self, point: Point) -> None:
        """Learn the closure's traits afresh, from one more call at an accepted point."""
        self.release()
        self.traits.coarsest = self.parameters.coarsest
        self.traits.is_repeatable = None
        self._call.study_next_call()
        self.again(point)
        self._agree_on_precision()
        self.traits.is_outdated = False

    def can_afford(self, evaluations: int) -> bool:
        return self.max_eval is None or self.evaluations + evaluations <= self.max_eval

    @contextmanager
    def patient_for(self, evaluations: float, level: float) -> Iterator[None]:
        """Allow this many calls that leave the loss at `level`, unless one takes it lower."""
        self._level, self._patience = level, evaluations
        try:
            yield
        finally:
            self._level, self._patience = math.nan, math.inf

    def _spend_patience(self, loss: float) -> None:
        if loss < self._level - (noise := self.noise(self._level)):
            self._patience = math.inf
        # Cancellation in the closure may blur the loss by far more than its own rounding.
        self._patience -= loss <= self._level + max(
            noise, self.precision ** (2 / 3) * abs(self._level)
        )

    def release(self) -> None:
        """Let the parameters be moved, provided that the budget allows them to be evaluated then."""
        if not self.can_afford(1):
            raise BudgetSpent
        if self._patience <= 0:
            raise PatienceSpent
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
            loss, gradient = self._loss_and_gradient(
                keep_graph=record and self.recording is not None
            )
        except GraphNotRetainable:
            self.recording = None
            return self.evaluate(x, measure)
        point = self._point(x, loss, gradient, measure)
        self._spend_patience(point.loss)
        return point

    def glance(
        self, x: Tensor, lazy: bool = True, inspect: Callable[[Tape | None], None] | None = None
    ) -> Glance:
        """As `evaluate`, but with the backward pass left to `complete`, if that is ever wanted.

        Args:
            lazy: False runs the backward pass at once, which saves a wait if the trial is accepted.
            inspect: is shown the graph before the loss is read, so that it can ask for readings of its own.
        """
        self.release()
        self._written = x = self.parameters.write(x)
        self.evaluations += 1
        loss, tape = self._run(keep_graph=True, lazy=lazy and self.ranks.group is None)
        if inspect is not None:
            inspect(tape)
        point = None
        if tape is None or not tape.put_off:
            self._tape, point = tape, self._point(x, *self._with_gradient(loss))
        value = (
            self.reader.read(self.penalties.add_to(x, loss, None))[0]
            if point is None
            else point.loss
        )
        self._spend_patience(value)
        return Glance(x, value if math.isfinite(value) else math.nan, tape, loss, point)

    def complete(self, glance: Glance) -> Point:
        """The point of any glance since the last `evaluate`. As a rule it costs no closure call."""
        if glance.point is not None:
            return glance.point
        self._latest = None
        self._write_unless_there(glance.x)
        for tensor in self.parameters.tensors:
            tensor.grad = None
        assert glance.tape is not None
        try:
            with self.callers_precision.closures_tf32():
                glance.tape.catch_up()
        except Exception as error:
            if "modified by an inplace operation" in str(
                error
            ):  # A later call has reused one of its buffers.
                return self.evaluate(glance.x)
            if not is_numerical(error):
                raise
            self.trial_error, glance = (
                error,
                glance._replace(closure_loss=glance.closure_loss * math.nan),
            )
        self._tape = glance.tape
        return self._point(glance.x, *self._with_gradient(glance.closure_loss))

    def _point(
        self, x: Tensor, loss: Tensor, gradient: Tensor, measure: Measure | None = None
    ) -> Point:
        loss = self.penalties.add_to(x, loss, gradient)
        subgradient = self.penalties.subgradient(x, gradient)
        if not self.penalties.smooth:
            loss = (
                loss + (gradient * 0).sum()
            )  # A bound must not hide a gradient that is not finite.
        extras = () if measure is None else measure(x, gradient)
        value, *extremes = self.reader.read(loss, *subgradient.aminmax(), *x.aminmax(), *extras)
        measured = extremes[4:]
        grad_norm, x_norm = max(-extremes[0], extremes[1]), max(-extremes[2], extremes[3])
        finite = math.isfinite(value) and math.isfinite(grad_norm) and math.isfinite(x_norm)
        self._latest = Point(x, value, gradient, subgradient, grad_norm, x_norm, measured, finite)
        return self._latest

    def _loss_and_gradient(self, keep_graph: bool) -> tuple[Tensor, Tensor]:
        loss, self._tape = self._run(keep_graph)
        return self._with_gradient(loss)

    def _run(self, keep_graph: bool, lazy: bool = False) -> tuple[Tensor, Tape | None]:
        device, self.trial_error = self.parameters.device, None
        try:
            with self.callers_precision.closures_autocast(), self.callers_precision.closures_tf32():
                call = self._call(
                    self.recording.runner if self.recording else None, keep_graph, lazy
                )
        except Exception as error:
            if self.evaluations == 1 or not is_numerical(error):
                raise
            self.trial_error = error
            return self.parameters.read().new_full((), math.nan), None
        if self.evaluations == 1:
            self.first_loss = call.returned
        assert self._written is not None
        self._edits.look(self._written, self.evaluations, self.reader)
        if not isinstance(call.loss, Tensor):
            return torch.full(
                (), as_float(call.loss), dtype=self.parameters.dtype, device=device
            ), call.tape
        loss = call.loss if type(call.loss) is Tensor else Tensor.as_subclass(call.loss, Tensor)
        return loss if loss.ndim == 0 and loss.device == device else loss.to(device).reshape(
            ()
        ), call.tape

    def _with_gradient(self, loss: Tensor) -> tuple[Tensor, Tensor]:
        gradient = self.parameters.flatten([tensor.grad for tensor in self.parameters.tensors])
        if self.maximize:
            loss, gradient = -loss, gradient.neg_()
        if self.ranks.group is None:
            return loss, gradient
        packed = self.ranks.mean(torch.cat([gradient, loss.to(gradient)[None]]))
        return packed[-1], packed[:-1]

    def tape(self, point: Point) -> Tape | None:
        """The graph of `point`, evaluated again if others came since. None if it cannot be kept."""
        if self.recording is not None and (self._latest is not point or self._tape is None):
            self.again(point)
        return self._tape

    def again(self, point: Point) -> Point:
        """Evaluate an accepted point once more. An error there is no step too long."""
        repeated = self.evaluate(point.x)
        if self.trial_error is not None:
            raise self.trial_error
        self._latest, self.repeats = point, self.repeats + 1
        return repeated

    @contextmanager
    def keeping_graphs(self) -> Iterator[None]:
        """For a method that keeps none. A closure that works in chunks may have no room for them all."""
        recording, in_chunks = self.recording, self.ranks.any(self.traits.works_in_chunks)
        self.recording = recording or (None if in_chunks else Recording(run_as_written))
        try:
            yield
        finally:
            self.recording, self._tape = recording, self._tape if recording else None

    def move_to(self, point: Point) -> None:
        """Put the parameters at `point`, as its graph needs them."""
        self._write_unless_there(point.x)

    def _write_unless_there(self, x: Tensor) -> None:
        if self._written is not x:
            self._written = None
            self.parameters.write(x)
            self._written = x

    def rest_on(self, point: Point) -> None:
        """Leave the parameters and their `.grad` as the closure saw and made them at `point`."""
        self.move_to(point)
        if self._latest is not point or self.ranks.group is not None:
            decay = self.penalties.decay
            gradient = point.gradient.clone() if decay is None else point.gradient - decay * point.x
            gradient = gradient.neg_() if self.maximize else gradient
            for tensor, piece in zip(self.parameters.tensors, self.parameters.split(gradient)):
                tensor.grad = torch.empty_like(tensor).copy_(piece)
