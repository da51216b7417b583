"""Calls the user's closure, in whichever style it is written, and leaves the gradient in `.grad`."""

import math
import numbers
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.tape import UNCONNECTED, Listener, Tape, check_scalar

Closure = Callable[[], Any]


@dataclass(frozen=True)
class Recording:
    """What a method wants kept of each closure call."""

    eager: bool = False
    """Run compiled code eagerly, so that its graph can be read."""
    listener: Listener | None = None


@dataclass
class Habits:
    """What the first call of a closure showed. Watching costs time, so later calls go unwatched."""

    seen: bool = False
    coarsest: torch.dtype = torch.float64
    """The least precise dtype on the way from the parameters to the loss."""

    def notice(self, dtype: torch.dtype) -> None:
        if torch.finfo(dtype).eps > torch.finfo(self.coarsest).eps:
            self.coarsest = dtype.to_real()


class ClosureCaller:
    """Runs a closure so that all its calls in one step see the same random numbers."""

    def __init__(self, closure: Closure, parameters: FlatParameters, habits: Habits, replay: bool) -> None:
        self.closure = closure
        self.parameters = parameters
        self.habits = habits
        self._random_state = self._read_random_state() if replay else None
        self._first_call = True

    def __call__(self, recording: Recording | None, eager: bool) -> tuple[Any, Tape | None]:
        """The closure's loss, detached, and the tape if a recording was asked for.

        Args:
            eager: run compiled code eagerly even without a recording, so that all calls round alike.
        """
        for tensor in self.parameters.tensors:
            tensor.grad = None
        if self._random_state is not None and not self._first_call:
            self._write_random_state(self._random_state)
        tape = None
        with torch.enable_grad():
            if recording is None and self.habits.seen:
                with torch.compiler.set_stance("force_eager") if eager else nullcontext():
                    loss = ensure_gradient(self.closure(), self.parameters.tensors)
            else:
                loss, tape = self._watch(recording)
        unused = self._first_call and self._random_state is not None
        if unused and all(map(torch.equal, self._random_state or (), self._read_random_state())):
            self._random_state = None
        self._first_call = False
        return loss.detach() if isinstance(loss, Tensor) else loss, tape if recording else None

    def _watch(self, recording: Recording | None) -> tuple[Any, Tape]:
        listener = recording.listener if recording else None

        def notice_dtype(func: Any, args: Any, kwargs: Any, result: Any) -> None:
            if isinstance(result, Tensor) and result.requires_grad:
                self.habits.notice(result.dtype)
            if listener is not None:
                listener(func, args, kwargs, result)

        first = not self.habits.seen
        tape = Tape(self.parameters.tensors, recording is not None, notice_dtype if first else listener)
        with ExitStack() as stack:
            # Compiling a second version, only to be watched once, would double the wait for the compiler.
            if recording is None or recording.eager:
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            with tape:
                loss = self.closure()
            ensure_gradient(loss, self.parameters.tensors, tape)
        tape.close()
        if first:
            _check_same_loss(loss, tape)
            self.habits.seen = True
        return loss, tape

    def _read_random_state(self) -> list[Tensor]:
        device = self.parameters.device
        return [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]

    def _write_random_state(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        if len(states) > 1:
            torch.cuda.set_rng_state(states[1], self.parameters.device)


def ensure_gradient(loss: Any, parameters: list[Tensor], tape: Tape | None = None) -> Any:
    """Check what a closure returned, and call backward() on it if the closure did not."""
    if isinstance(loss, Tensor):
        check_scalar(loss)
    elif not (isinstance(loss, numbers.Real) or (isinstance(loss, np.ndarray) and loss.ndim == 0)):
        raise TypeError(
            f"The closure must return the loss, but returned {type(loss).__name__}. End it with `return loss`."
        )
    if any(tensor.grad is not None for tensor in parameters):
        return loss
    if isinstance(loss, Tensor) and loss.requires_grad and not (tape and tape.roots):
        try:
            loss.backward() if tape is None else tape.backward([loss], [None])
        except RuntimeError as error:
            if "a second time" not in str(error):
                raise
    # A closure may answer a point outside its domain with a bare infinity.
    if all(tensor.grad is None for tensor in parameters) and math.isfinite(_number(loss)):
        raise ValueError(UNCONNECTED)
    return loss


def _number(loss: Any) -> float:
    return loss.item() if isinstance(loss, Tensor) else float(loss)


def _check_same_loss(loss: Any, tape: Tape) -> None:
    """A search compares losses with slopes, so both must come from the same function."""
    if tape.edited or tape.has_others or not tape.roots or any(seed is not None for seed in tape.seeds):
        return
    if len(tape.roots) == 1 and tape.roots[0] is loss:
        return
    parts = [root.item() for root in tape.roots]
    returned = _number(loss)
    # Wide enough for a running total kept in bfloat16.
    if abs(sum(parts) - returned) > 0.1 * sum(map(abs, parts)):
        raise ValueError(
            f"The closure returned a loss of {returned:.6g} but called backward() on {sum(parts):.6g}, so "
            "the gradient is not that of the loss. Return the loss that you differentiate, summed over "
            "any chunks. If a GradScaler is the cause, drop it and use autocast with bfloat16."
        )
