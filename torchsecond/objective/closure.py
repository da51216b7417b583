"""Calls the user's closure, in whichever style it is written, and leaves the gradient in `.grad`.

Each `.grad` is cleared before the call. Afterwards the gradient comes from one of these sources:

- The closure called backward(), or wrote `.grad` by hand.
- It only returned a loss with a graph, and backward() is called here.
- It returned a loss that was differentiated before the step. That *ready gradient* is put back, if
  the method allows it.

A closure may write into an existing `.grad`. Then it fails on None, or writes into the old tensor
through a reference of its own. Either way it is run again, and from then on each `.grad` is kept as
a *buffer*, and cleared to zeros.

The very first call is *inspected*: it runs under a `Tape`, which shows the closure's traits. Later
calls run under a tape only where needed, as a tape costs time on each operation.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.randomness import RandomReplay
from torchsecond.objective.returned import (
    Loss,
    describe_other_loss,
    differentiated_loss,
    ensure_gradient,
    has_gradient,
)
from torchsecond.objective.switches import FORCE_EAGER
from torchsecond.objective.tape import GradientStamps, Runner, Tape, gradient_stamps, run_as_written
from torchsecond.objective.traits import ClosureTraits

Closure = Callable[[], object]
"""The user's function. `ensure_gradient` checks that its result is a `Loss`."""

_LOSSES_THAT_ASSERT = (torch.nn.functional.binary_cross_entropy, torch._C._nn.binary_cross_entropy)
_DEVICE_ASSERT_WARNING = (
    "On a GPU, binary_cross_entropy (BCELoss) ends the process with a device-side assert if a "
    "probability is NaN or outside [0, 1], and a search may try such a point. Give the logits to "
    "binary_cross_entropy_with_logits (BCEWithLogitsLoss) instead."
)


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
        self._gradients_before_step: list[Tensor | None] = []
        # A ready gradient is recognised by a closure that makes neither a gradient nor a graph. The
        # closure of a rank with no rows makes neither too, so ranks never use a ready gradient.
        if rules.allows_ready_gradient and not is_shard:
            self._gradients_before_step = [tensor.grad for tensor in parameters.tensors]

    def inspect_next_call(self) -> None:
        """Learn the traits afresh from the next call."""
        self._is_inspection_due = True

    def __call__(self, runner: Runner | None, keep_graph: bool, defers_backward: bool) -> Call:
        """Run the closure. If it needs an existing `.grad`, run it again with zeros there.

        The arguments are those of `Tape`.
        """
        traits = self._traits
        try:
            if not traits.seen and not traits.needs_gradient_buffers:
                return self._call_watching_old_gradients(runner, keep_graph, defers_backward)
            return self._call(runner, keep_graph, defers_backward)
        except (AttributeError, TypeError) as error:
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

    def write_gradients(self, gradients: Sequence[Tensor]) -> None:
        """Put a copy of each into its parameter's `.grad`, in place if that is a buffer."""
        for tensor, gradient in zip(self._parameters.tensors, gradients):
            buffer = tensor.grad if self._traits.needs_gradient_buffers else None
            if buffer is None or buffer.layout is not torch.strided:
                tensor.grad = torch.empty_like(tensor).copy_(gradient)
            else:
                buffer.detach().copy_(gradient)

    def _call(self, runner: Runner | None, keep_graph: bool, defers_backward: bool) -> Call:
        """Clear the gradients and run the closure once, under a tape if one is needed."""
        traits = self._traits
        self._clear_gradients()
        if self._replay is not None:
            self._replay.rewind()

        is_inspected = not traits.seen or self._is_inspection_due
        needs_tape = is_inspected or keep_graph or runner is not None or traits.returns_other_loss
        tape = None
        with torch.enable_grad():
            if needs_tape:
                tape_runner = runner or run_as_written
                if is_inspected:
                    tape_runner = self._inspecting(tape_runner)
                tape = Tape(self._parameters.tensors, keep_graph, tape_runner, defers_backward)
                # A runner must see each operation. And torch.compile would compile a second version
                # of the closure for the tape, which is not worth the wait if no graph is kept.
                runs_eagerly = runner is not None or not keep_graph
                with FORCE_EAGER.held() if runs_eagerly else nullcontext():
                    returned = self._run(tape)
            else:
                returned = self._run(None)
        if tape is not None and is_inspected:
            self._learn_traits(returned, tape)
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
        earlier_gradients = self._gradients_before_step
        # A ready gradient belongs to the starting point, so only the first call may use it.
        self._gradients_before_step = []
        may_be_ready = any(gradient is not None for gradient in earlier_gradients)
        first_node_number = _next_node_number() if may_be_ready else 0

        with tape or nullcontext():
            returned = self._closure()
        if self.is_first_call and not self._is_shard:
            self._raise_if_frozen_have_gradients()

        # A closure that made no gradient and built no graph has handed over an earlier loss.
        if (
            may_be_ready
            and not has_gradient(tensors, tape)
            and not _was_built_since(returned, first_node_number)
        ):
            self.has_ready_gradient = True
            for tensor, gradient in zip(tensors, earlier_gradients):
                tensor.grad = gradient
        untouched = self._stamps_of_untouched_buffers(tape)
        return ensure_gradient(returned, tensors, self._is_shard, tape, untouched)

    def _stamps_of_untouched_buffers(self, tape: Tape | None) -> GradientStamps | None:
        """The stamps of the gradient buffers if a call has left them all zero, and otherwise None.

        A buffer is never None, so only its zeros show that the closure may have made no gradient.
        Given these stamps, `ensure_gradient` calls backward() although `.grad` is set.
        """
        tensors = self._parameters.tensors
        if not self._traits.needs_gradient_buffers:
            return None
        if tape is not None and tape.deferred:
            return None
        if any(map(_has_nonzero_gradient, tensors)):
            return None
        return gradient_stamps(tensors)

    def _clear_gradients(self) -> None:
        tensors = [*self._parameters.tensors, *self._parameters.frozen.values()]
        for tensor in tensors:
            if not self._traits.needs_gradient_buffers:
                tensor.grad = None
            elif tensor.grad is None:
                tensor.grad = torch.zeros_like(tensor)
            else:
                tensor.grad.detach().zero_()

    def _raise_if_frozen_have_gradients(self) -> None:
        frozen = self._parameters.frozen
        written = [position for position, tensor in frozen.items() if tensor.grad is not None]
        if self._traits.needs_gradient_buffers:
            written = [position for position in written if _has_nonzero_gradient(frozen[position])]
        if written:
            raise GradientOnFrozen(written)

    def _inspecting(self, runner: Runner) -> Runner:
        """Wrap a runner to note the dtype of each operation, and to warn of a dangerous loss."""

        def run(func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if func in _LOSSES_THAT_ASSERT and self._parameters.device.type != "cpu":
                self._traits.warn_once("binary_cross_entropy", _DEVICE_ASSERT_WARNING)
            result = runner(func, args, kwargs)
            if isinstance(result, Tensor) and result.requires_grad:
                self._traits.note_dtype(result.dtype)
            return result

        return run

    def _learn_traits(self, returned: Loss, tape: Tape) -> None:
        """Learn from an inspected call. At the very first, check which loss the closure returns."""
        traits = self._traits
        complaint = None if traits.seen else describe_other_loss(returned, tape)
        if complaint is not None:
            if not self._rules.allows_other_loss:
                # A search compares losses with slopes, so both must be those of one function.
                raise ValueError(complaint)
            traits.returns_other_loss = True
        traits.seen = True
        traits.works_in_chunks = len(tape.roots) > 1
        self._is_inspection_due = False


def _has_nonzero_gradient(tensor: Tensor) -> bool:
    return tensor.grad is not None and bool(tensor.grad.to_dense().any())


def _next_node_number() -> int:
    """The number that this thread's next autograd node will get. They rise with each new node."""
    return torch._C._autograd._get_sequence_nr()  # type: ignore[attr-defined]


def _was_built_since(loss: object, node_number: int) -> bool:
    """Whether the loss has a graph, and its last node has this number or a later one."""
    node: Any = loss.grad_fn if isinstance(loss, Tensor) else None
    return node is not None and node._sequence_nr() >= node_number
