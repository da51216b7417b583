"""A running mean of the iterates that favours the recent ones.

After k iterates, the mean moves towards the next by the share 1 / (s·k + 1), for a constant s. With
s = 1 that is the plain mean. With a smaller s, the mean spans about the last s·k iterates.
"""

from dataclasses import dataclass

from torch import Tensor

# The constant s. With more, the mean lags behind iterates that are still improving. With less, it
# averages away less of their noise.
_SPAN_SHARE = 0.05


@dataclass
class RunningAverage:
    """The names of its fields are keys in checkpoints."""

    average: Tensor | None = None
    """(n,). None before the first iterate."""
    averaged_iterates: int = 0

    def add(self, x: Tensor) -> None:
        """Add an iterate. It may be kept without a copy, so it must not be changed later."""
        if self.average is None:
            self.average = x
        else:
            share = 1 / (_SPAN_SHARE * self.averaged_iterates + 1)
            self.average = self.average.lerp(x, share)
        self.averaged_iterates += 1
