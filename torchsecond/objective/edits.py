"""Warns of a closure that changes the parameters, as by clamping them."""

from torch import Tensor

from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.readings import ScalarReader
from torchsecond.objective.traits import ClosureTraits

# A check costs a pass over the parameters, so it follows only the closure calls 2, 8, 32 and so on.
# Call 2 is a step's first trial, the first point that a clamp is likely to change. With max_eval=1
# there is no call 2, so call 1 is checked.
_FIRST_CHECKED_CALL = 2
_CHECK_SPACING_FACTOR = 4

_WARNING_TOPIC = "edited parameters"


class EditWatch:
    """Checks the closure calls of one `step` or `minimize`. It adds no wait for the device."""

    def __init__(
        self, parameters: FlatParameters, traits: ClosureTraits, max_eval: int | None
    ) -> None:
        self._parameters = parameters
        self._traits = traits
        self._next_checked_call = 1 if max_eval == 1 else _FIRST_CHECKED_CALL

    def check_if_due(self, written: Tensor, calls: int, reader: ScalarReader) -> None:
        """Compare the parameters after a closure call with the vector `written` before it.

        Args:
            calls: the number of closure calls so far, this one included.
        """
        if calls < self._next_checked_call or _WARNING_TOPIC in self._traits.warned:
            return
        self._next_checked_call *= _CHECK_SPACING_FACTOR
        largest_edit = self._parameters.read().sub_(written).abs_().max()
        reader.later(largest_edit, combine=self._warn_unless_zero)

    def _warn_unless_zero(self, largest_edit: float) -> float:
        """Runs when the number reaches the host. Returns it, as the value of its reading."""
        if largest_edit > 0:
            self._traits.warn_once(
                _WARNING_TOPIC,
                "The closure changes the parameters, so its loss and gradient are not those of the "
                "point that was tried, and searches will fail or crawl. To keep them within a "
                "range, pass lower= and upper= to LBFGS. Make any other change between steps.",
            )
        return largest_edit
