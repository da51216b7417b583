"""Brings numbers from the device to the host in as few transfers as possible.

On a GPU, each transfer waits for all the work that was queued before it. Two things save waits:

- A number that is not needed at once becomes a `Reading`, and travels with the next transfer.
- A check that nearly always passes is assumed to pass. `Assumptions` verifies all such checks
  later, in one transfer.

On the CPU nothing waits, so every number is read at once and nothing is assumed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.linalg.vectors import read

Combine = Callable[..., float]
"""Makes a reading's value on the host, from one number for each of its scalars."""


class Reading:
    """A number that is computed from scalars which may still be on the device."""

    def __init__(self, reader: "ScalarReader", combine: Combine) -> None:
        self._reader = reader
        self._combine = combine
        self._has_arrived = False
        self._value = math.nan

    @property
    def value(self) -> float:
        """What `combine` returned. If no transfer has brought the numbers yet, this makes one."""
        if not self._has_arrived:
            self._reader.read()
        return self._value

    def receive(self, numbers: list[float]) -> None:
        """Set the value. The reader calls this with one number for each scalar given to `later`."""
        self._value = self._combine(*numbers)
        self._has_arrived = True


class _Pending(NamedTuple):
    reading: Reading
    scalars: list[Tensor]


class ScalarReader:
    """Makes the transfers for one call of `step` or `minimize`.

    Attributes:
        waits: whether a transfer makes the host wait for the device.
    """

    def __init__(self, device: torch.device) -> None:
        self.waits = device.type != "cpu"
        self._pending: list[_Pending] = []

    def later(self, *scalars: Tensor, combine: Combine = float) -> Reading:
        """Have the next transfer bring these tensors of shape (), and pass them to `combine`.

        `combine` must not refer to an autograd graph, as the reading would keep that alive.
        """
        reading = Reading(self, combine)
        if self.waits:
            self._pending.append(_Pending(reading, [scalar.detach() for scalar in scalars]))
        else:
            reading.receive([scalar.item() for scalar in scalars])
        return reading

    def read(self, *scalars: Tensor) -> list[float]:
        """Read these tensors of shape (), in one transfer that also brings all pending readings."""
        if not self._pending:
            return read(*scalars)
        pending = self._pending
        self._pending = []
        pending_scalars = [scalar for entry in pending for scalar in entry.scalars]
        numbers = read(*scalars, *pending_scalars)
        start = len(scalars)
        for entry in pending:
            end = start + len(entry.scalars)
            entry.reading.receive(numbers[start:end])
            start = end
        return numbers[: len(scalars)]


class WrongAssumption(Exception):
    """The work since the first assumption must be done again, with each condition read at once."""


class Assumptions:
    """Conditions on the device's values, on which some work depends.

    Args:
        reader: with a reader, each condition is assumed to hold until `verify` is called. Without
            one, each is read at once.
    """

    def __init__(self, reader: ScalarReader | None = None) -> None:
        self._reader = reader
        self._unverified: list[Reading] = []

    @property
    def are_deferred(self) -> bool:
        return self._reader is not None

    def holds(self, condition: Tensor | bool) -> bool:
        """The condition's value. With a reader, a tensor gives True, and `verify` checks it."""
        if self._reader is None or isinstance(condition, bool):
            return bool(condition)
        self._unverified.append(self._reader.later(condition))
        return True

    def verify(self) -> None:
        """Raise WrongAssumption unless all conditions have held.

        Call it before any lasting effect of the work, such as a warning or an entry in a cache.
        """
        unverified = self._unverified
        self._unverified = []
        if not all(reading.value for reading in unverified):
            raise WrongAssumption


NO_ASSUMPTIONS = Assumptions()
"""Reads each condition at once."""
