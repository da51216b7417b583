"""Calls the user's closure, in whichever style it is written, and leaves the gradient in `.grad`.

One call has these steps:

1. Clear each `.grad`, and rewind the random numbers to where the step's first call began.
2. Run the closure. A `Tape` costs time on each operation, so it watches only where needed: to keep
   the graph, to replace operations, or to learn the closure's traits (`objective.inspection`).
3. Make sure that there is a gradient. That depends on the closure's style:

    The closure                                       What is done here
    calls backward(), or writes `.grad` by hand       nothing
    only returns a loss with a graph                  backward() is called
    returns a loss differentiated before the step     that *ready gradient* is put back, if the
                                                      method allows it

Step 1 sets `.grad` to None, which spoils a closure that writes into an existing `.grad`. It shows
that in one of two ways: it fails on the None, or it writes into the old tensor through a reference
of its own. Either way the call is repeated, and from then on each `.grad` is kept as a *buffer*
(`objective.gradient_buffers`).
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.objective.gradient_buffers import (
    clear_gradients,
    frozen_with_gradients,
    stamps_if_untouched,
)
from torchsecond.objective.inspection import inspecting, learn_traits
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.randomness import RandomReplay
from torchsecond.objective.returned import Loss, differentiated_loss, ensure_gradient, has_gradient
from torchsecond.objective.switches import FORCE_EAGER
from torchsecond.objective.tape import Runner, Tape, run_as_written
from torchsecond.objective.traits import ClosureTraits

Closure = Callable[[], object]
"""The user's function. `ensure_gradient` checks that its result is a `Loss`."""


@dataclass(frozen=True)
class Recording:
    """A method's request to keep the graph of each closure call."""

    runner: Runner | None = None
    """Makes the closure's torch calls (see `Tape`). With one, code under `torch.compile` runs
    eagerly, so that the graph has a node for each operation. With None, it stays compiled."""


@dataclass(frozen=True)
class ClosureRules:
    """What a method asks of the closure, and what it allows."""

    replays_randomness: bool = True
    """All calls in one step see the same random numbers."""
    allows_other_loss: bool = False
    """The closure may return one number and differentiate another, which is then the objective."""
    allows_ready_gradient: bool = False
    """The closure may return a loss that was differentiated before the step."""


class Call(NamedTuple):
    """The outcome of one closure call."""

    returned: Loss
    """What the closure returned, detached."""
    loss: Loss
    """The number whose gradient is in `.grad`. As a rule it is `returned`."""
    tape: Tape | None
    """The graph, if it was to be kept."""


class GradientOnFrozen(ValueError):
    """The closure wrote `.grad` for tensors that were taken to be frozen.

    An optimizer catches this, counts the tensors at `positions` as trainable, and starts again.
    """

    def __init__(self, positions: list[int]) -> None:
        super().__init__(
            f"The closure writes .grad for parameters {positions}, which do not require a gradient."
        )
        self.positions = positions


class ClosureCaller:
    """Makes the closure calls for one call of `step` or `minimize`.

    Args:
        is_shard: other ranks hold data too, so this one may have none.

    Attributes:
        is_first_call: True until a call has ended without an exception.
        has_ready_gradient: whether the gradient was made before the step. If so, the closure cannot
            evaluate any other point.
    """

    def __init__(
        self,
        closure: Closure,
        parameters: FlatParameters,
        traits: ClosureTraits,
        rules: ClosureRules,
        is_shard: bool,
    ) -> None:
        self._closure = closure
        self._parameters = parameters
        self._traits = traits
        self._rules = rules
        self._is_shard = is_shard
        self._replay = RandomReplay(parameters.device) if rules.replays_randomness else None
        self.is_first_call = True
        self._is_inspection_due = False
        self.has_ready_gradient = False
        # What may prove to be a ready gradient. None if there can be none.
        self._gradients_before_step: list[Tensor | None] | None = None
        # A ready gradient is recognised by a closure that makes neither a gradient nor a graph. The
        # closure of a rank with no rows makes neither too, so ranks never use a ready gradient.
        if rules.allows_ready_gradient and not is_shard:
            gradients = [tensor.grad for tensor in parameters.tensors]
            if any(gradient is not None for gradient in gradients):
                self._gradients_before_step = gradients

    def inspect_next_call(self) -> None:
        """Learn the traits afresh from the next call."""
        self._is_inspection_due = True

    def write_gradients(self, gradients: Sequence[Tensor]) -> None:
        """Put a copy of each into its parameter's `.grad`, in place if that is a buffer."""
        for tensor, gradient in zip(self._parameters.tensors, gradients):
            buffer = tensor.grad if self._traits.needs_gradient_buffers else None
            if buffer is None or buffer.layout is not torch.strided:
                tensor.grad = torch.empty_like(tensor).copy_(gradient)
            else:
                buffer.detach().copy_(gradient)

    def __call__(self, runner: Runner | None, keep_graph: bool, defers_backward: bool) -> Call:
        """Run the closure. If it needs an existing `.grad`, run it again with zeros there.

        Args:
            runner: makes the closure's torch calls. None leaves them as written.
            keep_graph: return the tape, with the loss's graph.
            defers_backward: have the tape hold each backward() until its `run_deferred`.
        """
        traits = self._traits
        try:
            if not traits.seen and not traits.needs_gradient_buffers:
                return self._call_watching_old_gradients(runner, keep_graph, defers_backward)
            return self._call(runner, keep_graph, defers_backward)
        except (AttributeError, TypeError) as error:
            # `p.grad.copy_(g)` and `p.grad += g` raise these, naming NoneType, if `.grad` is None.
            if traits.needs_gradient_buffers or "NoneType" not in str(error):
                raise
        # torch's optimizers never clear a gradient, so a closure may count on one being there.
        traits.needs_gradient_buffers = True
        try:
            return self._call(runner, keep_graph, defers_backward)
        except (AttributeError, TypeError):
            traits.needs_gradient_buffers = False  # That was not the cause.
            raise

    def _call_watching_old_gradients(
        self, runner: Runner | None, keep_graph: bool, defers_backward: bool
    ) -> Call:
        """Run the closure, and again with the old gradients as buffers if it wrote into one.

        The *old gradients* are the tensors in `.grad` before the call. A closure that holds its own
        reference to one can write into it after `.grad` is cleared, and its version shows that.
        """
        tensors = [*self._parameters.tensors, *self._parameters.frozen.values()]
        old = {tensor: tensor.grad for tensor in tensors if tensor.grad is not None}
        versions = [gradient._version for gradient in old.values()]

        def has_written() -> bool:
            return versions != [gradient._version for gradient in old.values()]

        try:
            call = self._call(runner, keep_graph, defers_backward)
        except ValueError:
            # If it wrote only into old gradients, `.grad` is None and the loss seems unconnected.
            if not has_written():
                raise
        else:
            if not has_written():
                return call
        for tensor, gradient in old.items():
            tensor.grad = gradient
        self._traits.needs_gradient_buffers = True
        return self._call(runner, keep_graph, defers_backward)

    def _call(self, runner: Runner | None, keep_graph: bool, defers_backward: bool) -> Call:
        """Steps 1 to 3, once."""
        traits = self._traits
        clear_gradients(self._parameters, traits.needs_gradient_buffers)
        if self._replay is not None:
            self._replay.rewind()

        is_inspected = not traits.seen or self._is_inspection_due
        tape = None
        if is_inspected or keep_graph or runner is not None or traits.returns_other_loss:
            tape_runner = runner or run_as_written
            if is_inspected:
                tape_runner = inspecting(tape_runner, traits, self._parameters.device)
            tape = Tape(self._parameters.tensors, keep_graph, tape_runner, defers_backward)

        # Under a tape, compiled code runs eagerly in two cases. A runner must see each operation.
        # And if no graph is kept, compiling a second version for the tape is not worth the wait.
        runs_eagerly = tape is not None and (runner is not None or not keep_graph)
        with torch.enable_grad():
            if runs_eagerly:
                with FORCE_EAGER.held():
                    returned = self._run(tape)
            else:
                returned = self._run(tape)

        if tape is not None and is_inspected:
            learn_traits(traits, returned, tape, self._rules.allows_other_loss)
            self._is_inspection_due = False
        if self.is_first_call and self._replay is not None and not self._replay.has_drawn():
            self._replay = None  # The closure draws no random numbers, and rewinding costs time.
        self.is_first_call = False

        if isinstance(returned, Tensor):
            returned = returned.detach()
        loss = returned
        if tape is not None and traits.returns_other_loss:
            differentiated = differentiated_loss(tape)
            if differentiated is not None:
                loss = differentiated
        return Call(returned, loss, tape if keep_graph else None)

    def _run(self, tape: Tape | None) -> Loss:
        """Call the closure, make sure that there is a gradient, and return the closure's result."""
        tensors = self._parameters.tensors
        has_buffers = self._traits.needs_gradient_buffers
        # A ready gradient belongs to the starting point, so only the first call may use it.
        earlier_gradients = self._gradients_before_step
        self._gradients_before_step = None
        first_node_number = 0 if earlier_gradients is None else _next_node_number()

        with tape or nullcontext():
            returned = self._closure()
        if self.is_first_call and not self._is_shard:
            positions = frozen_with_gradients(self._parameters, has_buffers)
            if positions:
                raise GradientOnFrozen(positions)

        # A closure that made no gradient and built no graph has handed over an earlier loss.
        if (
            earlier_gradients is not None
            and not has_gradient(tensors, tape)
            and not _was_built_since(returned, first_node_number)
        ):
            self.has_ready_gradient = True
            for tensor, gradient in zip(tensors, earlier_gradients):
                tensor.grad = gradient
        untouched = stamps_if_untouched(tensors, tape) if has_buffers else None
        return ensure_gradient(returned, tensors, self._is_shard, tape, untouched)


def _next_node_number() -> int:
    """The number that this thread's next autograd node will get. They rise with each new node."""
    return torch._C._autograd._get_sequence_nr()  # type: ignore[attr-defined]


def _was_built_since(loss: object, node_number: int) -> bool:
    """Whether the loss has a graph, and its last node has this number or a later one."""
    node: Any = loss.grad_fn if isinstance(loss, Tensor) else None
    return node is not None and node._sequence_nr() >= node_number
