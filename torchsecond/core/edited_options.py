"""Brings the state in line with options that were edited in `param_groups` between two calls.

Any edit of a method's own option, a penalty or a bound cancels the last verdict. An edit that
chooses another variant of the method also drops its memory, which the new variant may not be able
to use. That is any edit of a name, a flag or a size. An edit from one float to another keeps the
memory, as schedulers make such edits at every step.

The options that all methods share, such as `lr`, are watched by `Progress` instead.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchsecond.core.options import COMMON_RULES, plain
from torchsecond.core.spanning import Comparable, SpanningState
from torchsecond.objective.penalties import NEUTRAL


def follow_edits(
    state: SpanningState, groups: Sequence[Mapping[str, Any]], names: Iterable[str]
) -> None:
    """Compare the options with those of the last call, and update the state in place.

    Args:
        state: the state that spans all parameters.
        names: the method's options.
    """
    options = {name: _comparable(groups[0][name]) for name in names if name not in COMMON_RULES}
    penalties = [_comparable(group.get(name)) for group in groups for name in NEUTRAL]
    last_options = options if state.options is None else state.options
    last_penalties = penalties if state.penalties is None else state.penalties
    state.options = options
    state.penalties = penalties
    if options == last_options and penalties == last_penalties:
        return

    # `Progress` cancels its verdict when it finds other settings than those it saved.
    state.progress = state.progress | {"settings": ""}
    for name, value in options.items():
        last_value = last_options.get(name, value)
        stays_a_float = isinstance(value, float) and isinstance(last_value, float)
        if value != last_value and not stays_a_float:
            state.curvature = {}
            state.of_objective = {}


def _comparable(value: object) -> Comparable:
    """A number or a name as it is. All arrays count as one value, as comparing them is costly."""
    if isinstance(value, Tensor) and not value.is_cpu:
        return "array"  # Even a single number would have to be waited for.
    plain_value = plain(value)
    return plain_value if isinstance(plain_value, float | int | str | None) else "array"
