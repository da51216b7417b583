"""The scale of each fit's damping D = λ·diag(scale), and when it needs no update.

It is the optimizer's scale, which `search/levenberg/unit_free.py` explains: the diagonal of
G = JᵀJ, with a floor that keeps a parameter from flying off.
"""

from typing import NamedTuple

from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.curves.all_fits import is_known_for_all
from torchsecond.curves.damped import Quadratic
from torchsecond.curves.history import Proposal
from torchsecond.search.levenberg.unit_free import (
    RunningMaxima,
    running_maxima,
    size_prices,
    unit_free_scale,
)

# A barely damped step that gains less than this share of the loss hardly changes the scale.
_SMALL_DECREASE_SHARE = 1e-2


class Scale(NamedTuple):
    values: Tensor
    """(fits, P)."""
    largest: RunningMaxima
    """What the next update needs to know of the earlier points."""


def scale_at(here: Quadratic, bounds: Bounds | None, last: RunningMaxima | None) -> Scale:
    """The scale at `here`. `last` is the previous scale's `largest`, or None at the start."""
    diagonal = here.diagonal
    largest = running_maxima(diagonal, here.params, last)
    gradient = here.gradient
    if bounds is not None:
        # A parameter that a bound holds cannot lower the loss, so it counts as having no slope.
        gradient = gradient * bounds.free(here.params, gradient)
    sum_of_squares = (here.loss + here.loss).unsqueeze(1)  # The loss is half of it.
    prices = size_prices(diagonal, gradient, here.params, sum_of_squares)
    return Scale(unit_free_scale(largest, prices), largest)


def are_all_steps_small(here: Quadratic, proposal: Proposal) -> bool:
    """Whether every fit's step from `here` promises little, although it is barely damped.

    Near a minimum such steps only add digits, and the scale can be kept.
    """
    is_small = proposal.decrease < here.loss * _SMALL_DECREASE_SHARE
    return is_known_for_all(is_small) and is_known_for_all(proposal.is_barely_damped)
