"""Notices a closure that changes the parameters, as by clamping them."""

from torch import Tensor

from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.readings import ScalarReader
from torchsecond.objective.traits import ClosureTraits

# A look costs a pass over the parameters. So it follows a step's first trial, and then ever fewer of its calls.
_FIRST_LOOK = 2
_SPACING = 4


class EditWatch:
    """Serves one call of `step` or `minimize`. It never waits for the device by itself."""

    def __init__(
        self, parameters: FlatParameters, traits: ClosureTraits, max_eval: int | None
    ) -> None:
        self._parameters = parameters
        self._traits = traits
        self._next_look = 1 if max_eval == 1 else _FIRST_LOOK

    def look(self, written: Tensor, calls: int, reader: ScalarReader) -> None:
        """If a look is due after so many closure calls, measure how far the parameters are from those `written`."""
        if calls >= self._next_look and "edited parameters" not in self._traits.warned:
            self._next_look *= _SPACING
            reader.later(
                self._parameters.read().sub_(written).abs_().max(), combine=self._warn_unless_zero
            )

    def _warn_unless_zero(self, distance: float) -> None:
        if distance > 0:
            self._traits.warn_once(
                "edited parameters",
                "The closure changes the parameters, so its loss and gradient are not those of the point that was "
                "tried, and searches will fail or crawl. To keep them within a range, pass lower= and upper= to "
                "LBFGS. Make any other change between steps.",
            )
