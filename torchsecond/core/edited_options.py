"""Brings a method's state in line with options that were edited in `param_groups` between two calls."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchsecond.core.options import COMMON_RULES, plain
from torchsecond.objective.penalties import NEUTRAL


def follow_edits(
    state: dict[str, Any], groups: Sequence[Mapping[str, Any]], names: Iterable[str]
) -> None:
    """Any edit reopens the last verdict. An edit of a name, a flag or a size also drops what the method has learnt.

    An option that stays a float keeps that, as schedulers change such options at every step.

    Args:
        state: the one that spans all parameters.
        names: the method's options.
    """
    options = {name: _comparable(groups[0][name]) for name in names if name not in COMMON_RULES}
    penalties = [_comparable(group.get(name)) for group in groups for name in NEUTRAL]
    last_options = state.get("options", options)
    last_penalties = state.get("penalties", penalties)
    state["options"] = options
    state["penalties"] = penalties
    if options == last_options and penalties == last_penalties:
        return

    # Progress reopens its verdict when it finds other settings than it saved.
    state["progress"] = state["progress"] | {"settings": ""}
    for name, value in options.items():
        last = last_options.get(name, value)
        if value != last and not (isinstance(value, float) and isinstance(last, float)):
            state["curvature"] = {}
            state["of_objective"] = {}


def _comparable(value: Any) -> Any:
    """A number or a name as it is. All arrays count as one value, since to compare them would cost a pass."""
    if isinstance(value, Tensor) and not value.is_cpu:
        return "array"
    value = plain(value)
    return value if isinstance(value, float | int | str | None) else "array"
