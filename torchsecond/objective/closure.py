"""Calls the user's closure, in whichever style it is written, and leaves the gradient in `.grad`."""

import math
import numbers
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.objective.parameters import FlatParameters, as_real
from torchsecond.objective.switches import FORCE_EAGER
from torchsecond.objective.tape import UNCONNECTED, Runner, Tape, check_scalar, gradient_stamps, run_as_written

Closure = Callable[[], Any]

_MOST_FINDINGS = 8


@dataclass(frozen=True)
class Recording:
    """How a method that needs the graph wants the closure run."""

    runner: Runner | None = None
    """For a method that reads the graph. Compiled code then runs eagerly."""


@dataclass
class ClosureTraits:
    """What the calls of a closure have shown so far. Finding out costs time, so it is not done twice."""

    seen: bool = False
    coarsest: torch.dtype = torch.float64
    """The least precise dtype on the way from the parameters to the loss."""
    works_in_chunks: bool = False
    is_repeatable: bool | None = None
    """Whether two calls at one point agree to the bit; None until that has mattered."""
    findings: dict[Any, Any] = field(default_factory=dict)
    """What was learnt of each kind of graph. All of it can be learnt again, so none of it is saved."""
    warned: set[str] = field(default_factory=set)

    def notice(self, dtype: torch.dtype) -> None:
        if torch.finfo(dtype).eps > torch.finfo(self.coarsest).eps:
            self.coarsest = dtype.to_real()

    def remember(self, key: Any, finding: Any) -> None:
        self.findings[key] = finding
        if len(self.findings) > _MOST_FINDINGS:
            del self.findings[next(iter(self.findings))]

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            self.warned.add(topic)
            warnings.warn(message, stacklevel=2)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "findings"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(ClosureTraits(**state)))


Habits = ClosureTraits  # The name by which pickles of format 1 know it.


class ClosureCaller:
    """Runs a closure so that all its calls in one step see the same random numbers."""

    def __init__(
        self, closure: Closure, parameters: FlatParameters, traits: ClosureTraits, replay: bool, is_shard: bool
    ) -> None:
        self.closure = closure
        self.parameters = parameters
        self.traits = traits
        self._is_shard = is_shard
        self._random_state = self._read_random_state() if replay else None
        self._first_call = True

    def __call__(self, runner: Runner | None, keep_graph: bool, lazy: bool = False) -> tuple[Any, Tape | None]:
        """The closure's loss, detached, and the tape if its graph is to be kept."""
        for tensor in self.parameters.tensors:
            tensor.grad = None
        # cuDNN's RNNs draw dropout from a state of their own, which only setting the generator's makes them renew.
        if self._random_state is not None and (len(self._random_state) > 1 or not self._first_call):
            self._write_random_state(self._random_state)
        tape = None
        with torch.enable_grad():
            if self.traits.seen and not (keep_graph or runner):
                loss = ensure_gradient(self.closure(), self.parameters.tensors, self._is_shard)
            else:
                loss, tape = self._watch(runner, keep_graph, lazy)
        unused = self._first_call and self._random_state is not None
        if unused and all(map(torch.equal, self._random_state or (), self._read_random_state())):
            self._random_state = None
        self._first_call = False
        return loss.detach() if isinstance(loss, Tensor) else loss, tape if keep_graph else None

    def _watch(self, runner: Runner | None, keep_graph: bool, lazy: bool) -> tuple[Any, Tape]:
        first, run = not self.traits.seen, runner or run_as_written

        def noticing_dtype(func: Any, args: Any, kwargs: Any) -> Any:
            result = run(func, args, kwargs)
            if isinstance(result, Tensor) and result.requires_grad:
                self.traits.notice(result.dtype)
            return result

        tape = Tape(self.parameters.tensors, keep_graph, noticing_dtype if first else run, lazy)
        # Compiling a second version, only to be watched once, would double the wait for the compiler.
        with FORCE_EAGER.held() if runner or not keep_graph else nullcontext():
            with tape:
                loss = self.closure()
            ensure_gradient(loss, self.parameters.tensors, self._is_shard, tape)
        if first:
            _check_same_loss(loss, tape)
            self.traits.seen, self.traits.works_in_chunks = True, len(tape.roots) > 1
        return loss, tape

    def _read_random_state(self) -> list[Tensor]:
        device = self.parameters.device
        return [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]

    def _write_random_state(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        if len(states) > 1:
            torch.cuda.set_rng_state(states[1], self.parameters.device)


def ensure_gradient(
    loss: Any,
    parameters: list[Tensor],
    is_shard: bool,
    tape: Tape | None = None,
    untouched: list[tuple[int, int]] | None = None,
) -> Any:
    """Check what a closure returned, and call backward() on it if the closure did not.

    Args:
        is_shard: other ranks hold data too, so that a bare zero is the loss of a rank that has none.
        untouched: the stamps of any gradients that were there before the closure ran.
    """
    if isinstance(loss, Tensor):
        check_scalar(loss)
    elif not (isinstance(loss, numbers.Real) or (isinstance(loss, np.ndarray) and loss.ndim == 0)):
        raise TypeError(
            f"The closure must return the loss, but returned {type(loss).__name__}. End it with `return loss`."
        )
    is_stale = untouched is not None and gradient_stamps(parameters) == untouched
    if (tape and tape.put_off) or (any(tensor.grad is not None for tensor in parameters) and not is_stale):
        return loss
    if isinstance(loss, Tensor) and loss.requires_grad and not (tape and tape.roots):
        try:
            loss.backward() if tape is None else tape.backward([loss], [None])
        except RuntimeError as error:
            if "a second time" not in str(error):
                raise
    # A closure may answer a point outside its domain with a bare infinity.
    if not (tape and tape.put_off) and all(p.grad is None for p in parameters) and math.isfinite(_number(loss)):
        if not is_shard or _number(loss) != 0:
            raise ValueError(UNCONNECTED)
        if tape is not None:  # A sum over no entries gives this rank a graph, as the others have.
            tape.backward([as_real(parameters[0]).flatten()[:0].sum()], [None])
    return loss


def _number(loss: Any) -> float:
    return loss.item() if isinstance(loss, Tensor) else float(loss)


def _check_same_loss(loss: Any, tape: Tape) -> None:
    """A search compares losses with slopes, so both must come from the same function."""
    if tape.handles_gradients or tape.has_others or not tape.roots or any(seed is not None for seed in tape.seeds):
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
