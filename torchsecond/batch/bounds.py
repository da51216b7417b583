"""Each problem's own bounds."""

from typing import NamedTuple

from torch import Tensor


class Bounds(NamedTuple):
    """Both sides are (problems, P), and infinite where there is no bound."""

    lower: Tensor
    upper: Tensor

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def free(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Whether each variable can move downhill, rather than being held by a bound."""
        is_held_below = (x <= self.lower) & (gradient >= 0)
        is_held_above = (x >= self.upper) & (gradient <= 0)
        return ~(is_held_below | is_held_above)
