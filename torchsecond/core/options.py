"""The options that optimizers share, and the checking of all options."""

import difflib
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypedDict

import numpy as np
from torch import Tensor

from torchsecond.objective.penalties import NEUTRAL, check_penalties, is_set

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
PerEntry = float | Tensor | Sequence[Any] | None

DEFAULT_MEMORY_LIMIT = 2**30
_PLAIN_TYPES = frozenset({float, int, bool, str, type(None)})


class CommonOptions(TypedDict, total=False):
    """Keywords that every optimizer takes."""

    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    weight_decay: PerEntry
    l1: PerEntry
    lower: PerEntry
    upper: PerEntry
    process_group: Any


class SearchOptions(CommonOptions, total=False):
    """Keywords that every optimizer with a line search takes. None is the method's own choice."""

    initial_step: str | None
    c1: float | None
    c2: float | None
    shrink: float | None


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    wording: str

    def or_none(self) -> "Rule":
        return Rule(lambda value: value is None or self.holds(value), f"None or {self.wording}")

    def check(self, name: str, value: Any) -> None:
        if not self.holds(value):
            raise ValueError(f"{name} must be {self.wording}, but is {value!r}.")


def plain(value: Any) -> Any:
    """A number in any spelling, such as a tensor of one element, as Python's own. Anything else as it is."""
    if type(value) in _PLAIN_TYPES:
        return value
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.item() if math.prod(value.shape) == 1 else value
    return float(value) if isinstance(value, numbers.Real) else value


class PlainOptions(Mapping[str, Any]):
    """A live view of a group, with each number as Python's own."""

    def __init__(self, group: Mapping[str, Any]) -> None:
        self._group = group

    def __getitem__(self, name: str) -> Any:
        return plain(self._group[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._group)

    def __len__(self) -> int:
        return len(self._group)


def _number(test: Callable[[float], bool], wording: str) -> Rule:
    def holds(value: Any) -> bool:
        number = plain(value)
        return isinstance(number, float | int) and test(number)

    return Rule(holds, wording)


def one_of(*choices: Any) -> Rule:
    def holds(value: Any) -> bool:
        choice = plain(value)
        return isinstance(choice, Hashable) and not isinstance(choice, Tensor) and choice in choices

    return Rule(holds, "one of " + ", ".join(map(repr, choices)))


def at_least(least: int) -> Rule:
    return Rule(
        lambda value: isinstance(plain(value), int) and plain(value) >= least,
        f"an integer >= {least}",
    )


def budget(least: int) -> Rule:
    """As in torch, a budget need not be whole, and may be infinite."""
    return _number(lambda value: value >= least, f"a number >= {least}")


NON_NEGATIVE = _number(lambda value: 0 <= value < math.inf, "a finite number >= 0")
POSITIVE = _number(lambda value: value > 0, "a number > 0")
FRACTION = _number(lambda value: 0 < value < 1, "a number in (0, 1)")
MOMENTUM = _number(lambda value: 0 <= value < 1, "a number in [0, 1)")
FLAG = one_of(False, True)

COMMON_RULES = {
    "lr": NON_NEGATIVE,
    "max_iter": budget(0),
    "max_eval": budget(1).or_none(),
    "tolerance_grad": _number(lambda value: not math.isnan(value), "a number").or_none(),
    "tolerance_change": _number(lambda value: not math.isnan(value), "a number").or_none(),
}
COMMON_DEFAULTS = {
    "max_iter": 1,
    "max_eval": None,
    "tolerance_grad": None,
    "tolerance_change": None,
    "weight_decay": 0.0,
    "l1": 0.0,
    "lower": None,
    "upper": None,
}

_ALTERNATIVES = {
    "l1": "LBFGS, Nesterov, GradientDescent, BarzilaiBorwein or CoordinateDescent",
    "lower": "LBFGS, LevenbergMarquardt or a gradient method",
    "upper": "LBFGS, LevenbergMarquardt or a gradient method",
}


@lru_cache
def _resembles(key: str, names: frozenset[str]) -> list[str]:
    return difflib.get_close_matches(key, names, n=1, cutoff=0.85)


def check_group(
    method: str,
    group: dict[str, Any],
    rules: Mapping[str, Rule],
    penalties: Sequence[str],
    known: frozenset[str],
) -> None:
    """Raise a ValueError for a bad value, or for an option that the method would have to ignore.

    Keys that resemble no `known` option are left alone: schedulers and trainers keep their own in groups.
    """
    for name, rule in rules.items():
        rule.check(name, group[name])
    for name in _ALTERNATIVES:
        if name not in penalties and is_set(group, name):
            raise ValueError(f"{method} cannot honour {name}. Use {_ALTERNATIVES[name]}.")
    for key in group.keys() - rules.keys() - NEUTRAL.keys() - {"params", "max_lr", "initial_lr"}:
        if match := _resembles(key, known):
            advice = "Remove it." if match == [key] else f"Did you mean {match[0]}?"
            raise ValueError(f"{method} has no option {key} in a parameter group. {advice}")
    check_penalties(group)


def check_agreement(method: str, groups: Sequence[dict[str, Any]], names: Iterable[str]) -> None:
    for name in names if len(groups) > 1 else ():
        if any(group[name] != groups[0][name] for group in groups):
            raise ValueError(
                f"{method} takes one step for all parameters, so {name} must agree across groups, but it is "
                f"{[group[name] for group in groups]}. Only weight_decay, l1, lower and upper may differ."
            )


def check_dense_size(method: str, size: int, itemsize: int, limit: float, alternative: str) -> None:
    if (needed := size * size * itemsize) > limit:
        raise ValueError(
            f"{method} keeps a {size:,} × {size:,} matrix of {needed:,} bytes, which exceeds "
            f"memory_limit={limit:,.0f}. Use {alternative}, or raise memory_limit."
        )


def checked_operator(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A user's preconditioner, kept from changing its argument or returning the wrong shape."""

    def apply(vector: Tensor) -> Tensor:
        result = function(vector.clone())
        if not isinstance(result, Tensor) or result.shape != vector.shape:
            raise ValueError(
                f"The preconditioner must map a flat tensor of {len(vector)} entries to another."
            )
        return result.detach().to(vector)

    return apply
