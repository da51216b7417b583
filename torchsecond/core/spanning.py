"""The *spanning* state of an optimizer: what belongs to the flat vector of all its parameters.

torch files state under each parameter. The spanning state is one more dictionary in
`optimizer.state`, under `checkpoint.KEY`.
"""

from collections.abc import Sequence
from typing import Any

from torchsecond.records import StateView

Comparable = float | int | str | None
"""An option's value in a form that is cheap to compare, and that a checkpoint can hold."""


class SpanningState(StateView):
    """A view of that dictionary. The names of its fields are keys in checkpoints."""

    by_hand: Sequence[int] = ()
    """The positions of tensors that require no gradient, but get one from the closure."""
    layout: list[list[int]] | None = None
    """The `FlatParameters.layout` for which the next five were made. If None, they are absent."""

    # The three dictionaries of the method's `Memory`.
    curvature: dict[str, Any]
    of_objective: dict[str, Any]
    of_optimizer: dict[str, Any]
    progress: dict[str, Any]
    """The fields of `Progress`."""
    place: list[str]
    """The device, the working dtype and the least precise dtype for which those four were made."""

    # The method's own options, and each group's penalties and bounds, at the last call.
    options: dict[str, Comparable] | None = None
    penalties: list[Comparable] | None = None

    has_counted: bool = False
    """Whether `LBFGS`'s `n_iter` has been above zero. If it is zero again, the user reset it."""

    # A state_dict's labels, which are checked when it is loaded.
    format: int
    method: str
    sizes: list[int]
    """The number of entries of each parameter."""
    has_function: bool | None = None
    """Whether the optimizer had a function of the user's. Early state_dicts do not say."""
