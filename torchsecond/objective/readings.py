"""Brings numbers from the device to the host in as few transfers as possible.

On a GPU each transfer waits for all the work before it. So a number that is not needed at once travels with the next
transfer, and a check that nearly always passes is assumed to, and verified later together with the others. On the CPU
nothing waits, so every number is read at once and nothing is assumed.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsecond.linalg.vectors import read

Combine = Callable[..., Any]


class Reading:
    """A number that may still be on the device."""

    def __init__(self, reader: "ScalarReader", combine: Combine) -> None:
        self._reader = reader
        self._combine = combine
        self._has_arrived = False
        self._value: Any = None

    @property
    def value(self) -> Any:
        """The number. If no transfer has brought it yet, this makes one."""
        if not self._has_arrived:
            self._reader.read()
        return self._value

    def receive(self, numbers: list[float]) -> None:
        self._value = self._combine(*numbers)
        self._has_arrived = True


class ScalarReader:
    """Makes the transfers of one call of `step` or `minimize`."""

    def __init__(self, device: torch.device) -> None:
        self.waits = device.type != "cpu"
        self._pending: list[tuple[Reading, list[Tensor]]] = []

    def later(self, *scalars: Tensor, combine: Combine = float) -> Reading:
        """Have the next transfer bring these scalars, and pass them to `combine`, which must hold no graph."""
        reading = Reading(self, combine)
        if self.waits:
            self._pending.append((reading, [scalar.detach() for scalar in scalars]))
        else:
            reading.receive([scalar.item() for scalar in scalars])
        return reading

    def read(self, *scalars: Tensor) -> list[float]:
        """These scalars, in one transfer that also brings all that are pending."""
        if not self._pending:
            return read(*scalars)
        pending = self._pending
        self._pending = []
        numbers = read(*scalars, *(scalar for _, parts in pending for scalar in parts))
        start = len(scalars)
        for reading, parts in pending:
            reading.receive(numbers[start : start + len(parts)])
            start += len(parts)
        return numbers[: len(scalars)]


class WrongAssumption(Exception):
    """The work since the first assumption must be done again, with each condition read at once."""


class Assumptions:
    """Conditions on the device's values that some work depends on.

    Args:
        reader: with one, each condition is assumed until `verify`. Without, it is read at once.
    """

    def __init__(self, reader: ScalarReader | None = None) -> None:
        self._reader = reader
        self._unverified: list[Reading] = []

    @property
    def are_deferred(self) -> bool:
        return self._reader is not None

    def holds(self, condition: Tensor | bool) -> bool:
        if self._reader is None or isinstance(condition, bool):
            return bool(condition)
        self._unverified.append(self._reader.later(condition))
        return True

    def verify(self) -> None:
        """Raise WrongAssumption unless all have held. Call it before anything is warned of or remembered."""
        unverified = self._unverified
        self._unverified = []
        if not all(reading.value for reading in unverified):
            raise WrongAssumption


NO_ASSUMPTIONS = Assumptions()
