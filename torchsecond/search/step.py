"""What every search returns, and the state that methods and searches keep between iterations.

That state lives in the dictionaries of `Memory`, and is read through the records of `records.py`.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchsecond.linalg.rounding import FIRST_LENGTH_EPSILON_POWER
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# The gain ratio of a step is the decrease in the loss over the decrease that a model predicted.
# A step is kept only if its gain ratio exceeds this. At zero, ever smaller decreases could add up
# to too little to reach a minimum. A much larger bound would throw useful steps away.
MIN_GAIN_RATIO = 1e-4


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


def first_length(objective: Objective, point: Point) -> float:
    """How far to move while nothing is known of the curvature: 1, or more among huge parameters."""
    return max(1.0, objective.epsilon**FIRST_LENGTH_EPSILON_POWER * point.x_norm)
