"""Calls the user's closure, in whichever style it is written, and leaves the gradient in `.grad`.

Each `.grad` is cleared before the call. Afterwards the gradient comes from one of these:

- The closure called backward(), or wrote `.grad` by hand.
- It only returned a loss with a graph, and backward() is called here.
- It returned a loss that was differentiated before the step. That *ready* gradient is put back, if the method allows.

A closure that writes into an existing `.grad` fails on None. It is then run again, and from then on each `.grad` is
cleared to a *buffer* of zeros.

The first call ever is *studied*: it runs under a `Tape`, which shows the closure's traits.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.randomness import RandomReplay
from torchsecond.objective.returned import (
    describe_other_loss,
    differentiated_loss,
    ensure_gradient,
    has_gradient,
)
from torchsecond.objective.switches import FORCE_EAGER
from torchsecond.objective.tape import Runner, Tape, gradient_stamps, run_as_written
from torchsecond.objective.traits import ClosureTraits

Closure = Callable[[], Any]

# Pickles of format 1 look for the traits here by this name, and those of format 2 by their own.
Habits = ClosureTraits

_ASSERTING_LOSSES = (torch.nn.functional.binary_cross_entropy, torch._C._nn.binary_cross_entropy)
_FATAL_ASSERT = (
    "On a GPU, binary_cross_entropy (BCELoss) ends the process with a device-side assert if a probability is NaN or "
    "outside [0, 1], and a search may try such a point. Give the logits to binary_cross_entropy_with_logits "
    "(BCEWithLogitsLoss) instead."
)


@dataclass(frozen=True)
class Recording:
    """How a method that needs the graph wants the closure run."""

    runner: Runner | None = None
    """For a method that reads the graph. Compiled code then runs eagerly."""


@dataclass(frozen=True)
class ClosureRules:
    """What a method asks of the closure, and what it lets pass."""

    replays_randomness: bool = True
    """All calls in one step see the same random numbers."""
    allows_other_loss: bool = False
    """It may return another number than it differentiates. What it differentiates is then the objective."""
    allows_ready_gradient: bool = False
    """It may return a loss that was differentiated before the step."""


class Call(NamedTuple):
    returned: Any
    """What the closure returned, detached."""
    loss: Any
    """The number whose gradient is in `.grad`."""
    tape: Tape | None
    """If its graph is kept."""


class GradientOnFrozen(ValueError):
    """The closure wrote `.grad` for tensors that were taken as frozen. An optimizer catches it, and starts again."""

    def __init__(self, positions: list[int]) -> None:
        super().__init__(
            f"The closure writes .grad for parameters {positions}, which do not require a gradient."
        )
        self.positions = positions


class ClosureCaller:
    """Serves one call of `step` or `minimize`.

    Attributes:
        has_ready_gradient: whether the gradient was made before the step, so that the closure knows no other point.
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
        self._is_first_call = True
        self._earlier_gradients: list[Tensor | None] = []
        if (
            rules.allows_ready_gradient and not is_shard
        ):  # A rank with no rows also returns a bare number.
            self._earlier_gradients = [tensor.grad for tensor in parameters.tensors]
        self._wants_study = False
        self.has_ready_gradient = False

    def study_next_call(self) -> None:
        """Learn the traits afresh from it."""
        self._wants_study = True

    def __call__(self, runner: Runner | None, keep_graph: bool, lazy: bool = False) -> Call:
        """Run the closure; a second time, with zeros in `.grad`, if it fails on a gradient of None.

        Args:
            runner, keep_graph, lazy: as for a `Tape`.
        """
        traits = self._traits
        try:
            return self._call(runner, keep_graph, lazy)
        except (AttributeError, TypeError) as error:
            if traits.needs_gradient_buffers or "NoneType" not in str(error):
                raise
        # torch never clears a gradient, so a closure may count on one being there.
        traits.needs_gradient_buffers = True
        try:
            return self._call(runner, keep_graph, lazy)
        except (AttributeError, TypeError):
            traits.needs_gradient_buffers = False
            raise

    def _call(self, runner: Runner | None, keep_graph: bool, lazy: bool) -> Call:
        traits = self._traits
        self._clear_gradients()
        if self._replay is not None:
            self._replay.rewind()

        is_studied = not traits.seen or self._wants_study
        tape = None
        with torch.enable_grad():
            if is_studied or keep_graph or runner or traits.returns_other_loss:
                tape = Tape(
                    self._parameters.tensors, keep_graph, self._runner(runner, is_studied), lazy
                )
                # Compiling a second version, only to be watched once, would double the wait for the compiler.
                with FORCE_EAGER.held() if runner or not keep_graph else nullcontext():
                    returned = self._run(tape)
            else:
                returned = self._run(None)
        if tape is not None and is_studied:
            self._study(returned, tape)
        if self._is_first_call and self._replay is not None and not self._replay.has_drawn():
            self._replay = None  # Rewinding costs time.
        self._is_first_call = False

        if isinstance(returned, Tensor):
            returned = returned.detach()
        loss = differentiated_loss(tape) if tape is not None and traits.returns_other_loss else None
        return Call(returned, returned if loss is None else loss, tape if keep_graph else None)

    def _run(self, tape: Tape | None) -> Any:
        """Call the closure and return its result. If it left no gradient, restore a ready one, or differentiate."""
        tensors = self._parameters.tensors
        earlier_gradients = self._earlier_gradients
        self._earlier_gradients = []  # Only the first call can be at the point where they were made.
        may_be_ready = any(gradient is not None for gradient in earlier_gradients)
        first_node = _next_node_number() if may_be_ready else 0
        with tape or nullcontext():
            returned = self._closure()
        if self._is_first_call and not self._is_shard:
            self._raise_if_frozen_have_gradients()

        if (
            may_be_ready
            and not has_gradient(tensors, tape)
            and not _is_built_since(returned, first_node)
        ):
            self.has_ready_gradient = True
            for tensor, gradient in zip(tensors, earlier_gradients):
                tensor.grad = gradient
        return ensure_gradient(
            returned, tensors, self._is_shard, tape, self._untouched_buffers(tape)
        )

    def _untouched_buffers(self, tape: Tape | None) -> list[tuple[int, int]] | None:
        """Their stamps, if the buffers are all still zero and so may not be the closure's gradient."""
        tensors = self._parameters.tensors
        if not self._traits.needs_gradient_buffers or (tape and tape.put_off):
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

    def _runner(self, runner: Runner | None, is_studied: bool) -> Runner:
        run = runner or run_as_written

        def studying(func: Any, args: Any, kwargs: Any) -> Any:
            if func in _ASSERTING_LOSSES and self._parameters.device.type != "cpu":
                self._traits.warn_once("binary_cross_entropy", _FATAL_ASSERT)
            result = run(func, args, kwargs)
            if isinstance(result, Tensor) and result.requires_grad:
                self._traits.notice(result.dtype)
            return result

        return studying if is_studied else run

    def _study(self, returned: Any, tape: Tape) -> None:
        """Learn the traits from a watched call. At the very first, refuse a loss that is not the gradient's."""
        traits = self._traits
        complaint = None if traits.seen else describe_other_loss(returned, tape)
        if complaint is not None:
            if not self._rules.allows_other_loss:
                raise ValueError(complaint)  # A search compares losses with slopes.
            traits.returns_other_loss = True
        traits.seen = True
        traits.works_in_chunks = len(tape.roots) > 1
        self._wants_study = False


def _has_nonzero_gradient(tensor: Tensor) -> bool:
    return tensor.grad is not None and bool(tensor.grad.to_dense().any())


def _next_node_number() -> int:
    """Autograd numbers a thread's nodes in the order in which they are made."""
    return torch._C._autograd._get_sequence_nr()  # type: ignore[attr-defined]


def _is_built_since(loss: Any, node_number: int) -> bool:
    node: Any = loss.grad_fn if isinstance(loss, Tensor) else None
    return node is not None and node._sequence_nr() >= node_number
