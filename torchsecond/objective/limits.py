"""The limits on the number of closure calls.

`Objective` enforces them by raising an exception in place of a call, so no search has to check.
"""

import math
from dataclasses import dataclass

from torchsecond.linalg.rounding import CANCELLATION_EPSILON_POWER
from torchsecond.objective.accuracy import Accuracy


class BudgetSpent(Exception):
    """Raised in place of a closure call that would exceed `max_eval`."""


class PatienceSpent(BudgetSpent):
    """Raised in place of a closure call, when too many have left the loss where it was."""


@dataclass(slots=True)
class Patience:
    """Cuts short a search whose trials all give the same loss, as they do at a minimum."""

    calls_left: float = math.inf
    """How many more calls may leave the loss at `level`."""
    level: float = math.nan
    """The loss at which the search began."""

    def count(self, loss: float, accuracy: Accuracy) -> None:
        """Note a trial's loss.

        A loss below `level` by more than the noise lifts the limit. One that is above it by more
        than noise or cancellation can explain, or is NaN, is not counted: it only shows that the
        step was too long, and the search learns from it. Any other uses up one call.
        """
        if self.calls_left == math.inf:
            return
        noise = accuracy.noise(self.level)
        cancellation_error = accuracy.precision**CANCELLATION_EPSILON_POWER * abs(self.level)
        if loss < self.level - noise:
            self.calls_left = math.inf
        elif loss <= self.level + max(noise, cancellation_error):
            self.calls_left -= 1
