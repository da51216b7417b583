"""What every search returns, and the state that methods and searches keep between iterations.

A checkpoint may hold only plain containers, so that state lives in the dictionaries of `Memory`.
Code reads it through typed records: a `StateView`, or a dataclass that is opened with `kept_in`.
Either way a field's name is its key in the checkpoint. So to rename a field needs a migration, and
records that share a dictionary need fields of different names.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from torchsecond.linalg.rounding import FIRST_LENGTH_EPSILON_POWER
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# The gain ratio of a step is the decrease in the loss over the decrease that a model predicted.
# A step is kept only if its gain ratio exceeds this. At zero, ever smaller decreases could add up
# to too little to reach a minimum. A much larger bound would throw useful steps away.
MIN_GAIN_RATIO = 1e-4


State = TypeVar("State")


class Step(NamedTuple):
    """An accepted move."""

    point: Point
    """Where it ends."""
    length: float
    """After a line search, the factor α on the direction. Otherwise the Euclidean distance."""


@dataclass
class Memory:
    """What a method keeps between iterations: dictionaries of tensors and plain values."""

    curvature: dict[str, Any] = field(default_factory=dict)
    """Kept when the objective changes; dropped after a failed search."""
    of_objective: dict[str, Any] = field(default_factory=dict)
    """What holds for this objective alone, such as its last gradient. Dropped in both cases."""
    of_optimizer: dict[str, Any] = field(default_factory=dict)
    """Counts and settled choices. Kept in both cases."""


class StateView:
    """Typed attributes that are the entries of a dictionary, such as one of `Memory`'s.

    A subclass declares each field with an immutable default, which is what the field reads as while
    the dictionary lacks it. An assignment writes to the dictionary at once, and `del` removes the
    entry. Nothing is copied, so a view is cheap enough to make in every iteration.

    Code that torch.compile traces must not write through a view, as the write is lost.
    """

    def __init__(self, entries: dict[str, Any]) -> None:
        self.__dict__ = entries


@contextmanager
def kept_in(entries: dict[str, Any], kind: type[State]) -> Iterator[State]:
    """Read a dataclass from one of `Memory`'s dictionaries, and write it back after the block.

    This serves records that are also used on their own, without a dictionary. Fields that the
    dictionary lacks take their defaults. All are written back, also after an exception.
    """
    record = kind()
    fields = vars(record)
    fields.update({name: entries[name] for name in fields if name in entries})
    try:
        yield record
    finally:
        entries.update(fields)


def first_length(objective: Objective, point: Point) -> float:
    """How far to move while nothing is known of the curvature: 1, or more among huge parameters."""
    return max(1.0, objective.epsilon**FIRST_LENGTH_EPSILON_POWER * point.x_norm)
