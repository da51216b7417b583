"""The function that is minimised: the closure's loss, averaged over ranks, plus the penalties.

An `Objective` hides the user's tensors and closure behind `evaluate(x)`, where x is the flat vector
of all n trainable entries. An evaluation writes x into the parameters, calls the closure
(`objective.closure`), and makes a `Point` of the result (`objective.point_maker`).

A step uses it in this order:

1. `start` evaluates the point at which the parameters stand.
2. `evaluate` tries other points. Or `evaluate_forward` gets only their losses, and `complete` adds
   the gradient of the one that is accepted.
3. `restore` leaves the parameters and `.grad` at the accepted point.

A method that needs second derivatives gets a point's graph from `tape`, and calls `move_to` before
a pass through that graph. The objective remembers which point the parameters, `.grad` and the kept
graph belong to, so that none of them is made again while it still holds.

If the closure raises a numerical error at a trial point, as when a factorisation fails, that point
gets a loss of NaN. A search treats it as a step that was too long.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from torchsecond.objective.closure import Closure, ClosureCaller, ClosureRules, Recording
from torchsecond.objective.edits import EditWatch
from torchsecond.objective.errors import is_numerical
from torchsecond.objective.limits import BudgetSpent, Patience, PatienceSpent
from torchsecond.objective.modes import CallersPrecision
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.point import ForwardEvaluation, Point, describe_bad_start
from torchsecond.objective.point_maker import Measure, PointMaker
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.returned import Loss, as_scalar_tensor
from torchsecond.objective.tape import GraphNotRetainable, Tape, run_as_written
from torchsecond.objective.traits import ClosureTraits

_DEFAULT_RULES = ClosureRules()


class Objective(PointMaker):
    """Evaluates the closure for one call of `step` or `minimize`, within its budget.

    Attributes:
        recording: how to keep the graph of each call, or None if the method needs no graph. Its
            *runner*, if it has one, makes each of the closure's torch calls in the closure's place.
        callers_precision: the user's autocast and TF32 settings, under which the closure runs.
        evaluations: the closure calls so far, less any that `ClosureCaller` had to repeat.
        products: the Hessian and Gauss-Newton products so far. The code that makes one adds it.
        first_loss: what the closure returned at its first call.
        trial_error: the numerical error that the latest call raised, if it raised one.
    """

    def __init__(
        self,
        closure: Closure,
        parameters: FlatParameters,
        *,
        ranks: Ranks,
        traits: ClosureTraits,
        max_eval: int | None = None,
        recording: Recording | None = None,
        rules: ClosureRules = _DEFAULT_RULES,
        maximize: bool = False,
    ) -> None:
        super().__init__(parameters, ranks, traits, maximize)
        self.max_eval = max_eval
        self.recording = recording
        self.evaluations = 0
        self.products = 0
        self.first_loss: Loss = math.nan
        self.trial_error: Exception | None = None
        self.callers_precision = CallersPrecision(parameters.device)
        self._caller = ClosureCaller(closure, parameters, traits, rules, is_shard=ranks.count > 1)
        # Warns of a closure that changes the parameters.
        self._edits = EditWatch(parameters, traits, max_eval)
        self._patience = Patience()
        self._reevaluations = 0
        # The vector that the parameters hold, the point whose gradient is in `.grad`, and the graph
        # of that point. Each is None if it is not known. The first two are compared by identity.
        self._written_x: Tensor | None = None
        self._point_in_grad: Point | None = None
        self._tape: Tape | None = None
        traits.note_dtype(parameters.coarsest)

    @property
    def trials(self) -> int:
        """The closure calls so far, apart from those that repeated an accepted point."""
        return self.evaluations - self._reevaluations

    @property
    def has_ready_gradient(self) -> bool:
        """Whether the closure only hands over a loss that was differentiated before the step."""
        return self._caller.has_ready_gradient

    def can_afford(self, evaluations: int) -> bool:
        return self.max_eval is None or self.evaluations + evaluations <= self.max_eval

    @contextmanager
    def patient_for(self, evaluations: float, level: float) -> Iterator[None]:
        """Within the block, raise PatienceSpent after this many calls leave the loss at `level`.

        A call that lowers the loss lifts the limit, and one that clearly raises it is not counted.
        """
        self._patience = Patience(evaluations, level)
        try:
            yield
        finally:
            self._patience = Patience()

    def start(self) -> Point:
        """Evaluate the parameters, once they are equal on all ranks and inside the bounds.

        If that fails or is not finite, the parameters get their old values back.
        """
        given = self.parameters.read()
        # The broadcast overwrites x, and `given` may be needed again.
        x = given if self.ranks.group is None else given.clone()
        self.ranks.broadcast([x])
        try:
            with self.ranks.adopting_ddp_group():
                point = self.evaluate(self.penalties.project(x))
            if not point.finite:
                raise ValueError(describe_bad_start(point, self.ranks))
            self._agree_on_precision(self.ranks)
        except BaseException:
            self.parameters.write(given)
            raise
        return point

    def renew_traits(self, point: Point) -> None:
        """Learn the closure's traits afresh, from one more call at an accepted point."""
        self.prepare_to_move()
        self.traits.coarsest = self.parameters.coarsest
        self.traits.is_repeatable = None
        self._caller.inspect_next_call()
        self.reevaluate(point)
        self._agree_on_precision(self.ranks)
        self.traits.is_outdated = False

    def prepare_to_move(self) -> None:
        """Forget where the parameters are, as they are about to be written.

        Raises:
            BudgetSpent, PatienceSpent: if the limits allow no further evaluation.
        """
        if not self.can_afford(1):
            raise BudgetSpent
        if self._patience.calls_left <= 0:
            raise PatienceSpent
        self._written_x = None
        self._point_in_grad = None
        self._tape = None

    def evaluate(self, x: Tensor, measure: Measure | None = None, record: bool = True) -> Point:
        """Move the parameters to `x`, of shape (n,), and call the closure. Reads the device once.

        Args:
            measure: gives further scalars for that read. They become `Point.measured`.
            record: keep the graph, if the method needs graphs.
        """
        x = self._begin_evaluation(x)
        try:
            loss, self._tape = self._call_closure(keep_graph=record and self.recording is not None)
        except GraphNotRetainable:
            # The backward pass failed, so repeat the call without keeping its graph.
            self.recording = None
            if self.max_eval == 1:
                raise ValueError(
                    "This compiled closure must be called twice at the start, as its graph cannot "
                    "be kept. Raise max_eval above 1, or do not compile it."
                ) from None
            return self.evaluate(x, measure)
        point = self._point_from_gradients(x, loss, measure)
        self._point_in_grad = point
        self._patience.count(point.loss, self)
        return point

    def evaluate_forward(
        self, x: Tensor, lazy: bool = True, inspect: Callable[[Tape | None], None] | None = None
    ) -> ForwardEvaluation:
        """A forward-only evaluation at `x`. Its backward pass is left to `complete`.

        A rejected trial then costs no backward pass. With several ranks, or a closure that looks at
        its gradients, the pass runs at once all the same.

        Args:
            lazy: False runs the backward pass at once, which saves a wait if the trial is accepted.
            inspect: is called with the graph before the loss is read from the device. Numbers that
                it passes to `reader.later` then arrive in the same transfer.
        """
        x = self._begin_evaluation(x)
        defers_backward = lazy and self.ranks.group is None
        closure_loss, tape = self._call_closure(keep_graph=True, defers_backward=defers_backward)
        if inspect is not None:
            inspect(tape)
        if tape is not None and tape.deferred:
            # The backward pass is still to run, so there is only a loss.
            point = None
            (loss,) = self.reader.read(self.penalties.add_to(x, closure_loss, None))
        else:
            self._tape = tape
            point = self._point_from_gradients(x, closure_loss)
            self._point_in_grad = point
            loss = point.loss
        self._patience.count(loss, self)
        if not math.isfinite(loss):
            loss = math.nan
        return ForwardEvaluation(x, loss, tape, closure_loss, point)

    def complete(self, trial: ForwardEvaluation) -> Point:
        """Run the backward pass of any forward-only evaluation made since the last `evaluate`.

        It calls the closure only if a later call has spoiled the trial's graph.
        """
        if trial.point is not None:
            return trial.point
        assert trial.tape is not None
        self._point_in_grad = None
        self.move_to(trial)
        for tensor in self.parameters.tensors:
            tensor.grad = None
        loss = trial.closure_loss
        try:
            with self.callers_precision.closures_tf32():
                trial.tape.run_deferred()
        except Exception as error:
            if "modified by an inplace operation" in str(error):
                return self.evaluate(trial.x)  # A later call has reused one of the graph's buffers.
            if not is_numerical(error):
                raise
            self.trial_error = error
            loss = loss * math.nan
        self._tape = trial.tape
        point = self._point_from_gradients(trial.x, loss)
        self._point_in_grad = point
        return point

    def _begin_evaluation(self, x: Tensor) -> Tensor:
        """Count a call, and write `x`. Returns it as the parameters hold it, after any rounding."""
        self.prepare_to_move()
        self._written_x = self.parameters.write(x)
        self.evaluations += 1
        return self._written_x

    def _call_closure(
        self, keep_graph: bool, defers_backward: bool = False
    ) -> tuple[Tensor, Tape | None]:
        """This rank's loss without the penalties, of shape (), and its graph if that is kept.

        A numerical error gives a loss of NaN. At the first call it is raised, as that point is the
        user's own start and no trial.
        """
        self.trial_error = None
        runner = None if self.recording is None else self.recording.runner
        is_first_call = self._caller.is_first_call
        try:
            with self.callers_precision.closures_autocast(), self.callers_precision.closures_tf32():
                call = self._caller(runner, keep_graph, defers_backward)
        except Exception as error:
            if is_first_call or not is_numerical(error):
                raise
            self.trial_error = error
            return self.parameters.read().new_full((), math.nan), None
        if is_first_call:
            self.first_loss = call.returned
        assert self._written_x is not None
        self._edits.check_if_due(self._written_x, self.evaluations, self.reader)
        return as_scalar_tensor(call.loss, self.parameters), call.tape

    def reevaluate(self, point: Point) -> Point:
        """Evaluate an accepted point again. It is no trial, so a numerical error is raised.

        The result is only for comparison with `point`, which the caller goes on using. So the new
        graph and `.grad` are noted as those of `point`.
        """
        repeated = self.evaluate(point.x)
        if self.trial_error is not None:
            raise self.trial_error
        self._point_in_grad = point
        self._reevaluations += 1
        return repeated

    def tape(self, point: Point) -> Tape | None:
        """The graph of `point`, from another closure call if needed. None if it cannot be kept."""
        if self.recording is not None and (self._point_in_grad is not point or self._tape is None):
            self.reevaluate(point)
        return self._tape

    @contextmanager
    def keeping_graphs(self) -> Iterator[None]:
        """Keep graphs within the block, also for a method that does not need them.

        A closure that calls backward() in chunks is exempt, as all its graphs may not fit at once.
        """
        own_recording = self.recording
        works_in_chunks = self.ranks.any(self.traits.works_in_chunks)
        if own_recording is None and not works_in_chunks:
            self.recording = Recording(run_as_written)  # With a runner, compiled code runs eagerly.
        try:
            yield
        finally:
            self.recording = own_recording
            if own_recording is None:
                self._tape = None

    def move_to(self, point: Point | ForwardEvaluation) -> None:
        """Put the parameters at `point`, where a pass through its graph needs them."""
        if self._written_x is not point.x:
            self._written_x = None  # In case the write is interrupted.
            self.parameters.write(point.x)
            self._written_x = point.x

    def restore(self, point: Point) -> None:
        """Put the parameters at `point`, and the closure's gradient (mean of ranks) in `.grad`."""
        self.move_to(point)
        if self._point_in_grad is not point:
            self._point_in_grad = None  # Its gradient is about to be overwritten.
        elif self.ranks.group is None:
            return
        # Undo the weight decay and the change of sign, which `Point.gradient` includes.
        decay = self.penalties.decay
        gradient = point.gradient.clone() if decay is None else point.gradient - decay * point.x
        if self.maximize:
            gradient.neg_()
        self._caller.write_gradients(self.parameters.split(gradient))
