"""The options that optimizers share, and the checks on all options.

Each option has a `Rule` for the values that it may take. The penalties and bounds are the
exception: their checks depend on the parameters' shapes, and are in `objective/penalties.py`.
"""

import difflib
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsecond.objective.parameters import Group
from torchsecond.objective.penalties import NEUTRAL, check_penalties, is_set

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
"""What a torch optimizer takes: tensors, parameter groups or named tensors."""

PerEntry = float | Tensor | Sequence[object] | None
"""A penalty or bound: a number, an array for all parameters, or a list with an entry for each."""

DEFAULT_MEMORY_LIMIT = 2**30
"""In bytes. It limits the large matrices of a method, such as a dense Hessian or a Jacobian."""

# The types that `plain` returns at once.
_PLAIN_TYPES = frozenset({float, int, bool, str, type(None)})

# Programs for torch make these negative to turn their tests off.
_TOLERANCES = frozenset({"tolerance_grad", "tolerance_change"})

# An unknown key in a group is taken for a misspelt option if difflib rates them this similar. With
# less, the keys that schedulers and trainers keep in groups would be refused too.
_MIN_SIMILARITY_OF_MISSPELLING = 0.85
# torch keeps these keys in a group. They are never taken for misspelt options.
_TORCH_KEYS = {"params", "max_lr", "initial_lr"}

# For each option that only some methods support, those to suggest.
_METHODS_THAT_SUPPORT = {
    "l1": "LBFGS, Nesterov, GradientDescent, BarzilaiBorwein or CoordinateDescent",
    "lower": "LBFGS, LevenbergMarquardt or a gradient method",
    "upper": "LBFGS, LevenbergMarquardt or a gradient method",
}


def plain(value: object) -> Any:
    """Turn any kind of number, such as a tensor of one element, into Python's own.

    Anything else is returned as it is.
    """
    if type(value) in _PLAIN_TYPES:
        return value
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.item() if math.prod(value.shape) == 1 else value
    if isinstance(value, numbers.Real):
        return float(value)
    return value


class PlainOptions(Mapping[str, Any]):
    """A group's options as they take effect. The group is left as it is, and later edits show.

    Each value is made `plain`, and a negative tolerance reads as None.
    """

    def __init__(self, group: Mapping[str, Any]) -> None:
        self._group = group

    def __getitem__(self, name: str) -> Any:
        value = plain(self._group[name])
        if name in _TOLERANCES and isinstance(value, float | int) and value < 0:
            return None
        return value

    def as_given(self, name: str) -> object:
        """The value made `plain`, even if it is a negative tolerance."""
        return plain(self._group[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._group)

    def __len__(self) -> int:
        return len(self._group)


class Rule(NamedTuple):
    """The values that an option may take."""

    holds: Callable[[Any], bool]
    """Whether a value is allowed."""
    wording: str
    """The same in words, to complete "lr must be ..."."""

    def or_none(self) -> "Rule":
        """The same rule, but with None allowed too."""
        return Rule(lambda value: value is None or self.holds(value), f"None or {self.wording}")

    def check(self, name: str, value: object) -> None:
        """Raise a ValueError that names the option, unless the value is allowed."""
        if not self.holds(value):
            raise ValueError(f"{name} must be {self.wording}, but is {value!r}.")


def _number(test: Callable[[float], bool], wording: str) -> Rule:
    """The rule for a real number that passes `test`."""

    def holds(value: object) -> bool:
        number = plain(value)
        return isinstance(number, float | int) and test(number)

    return Rule(holds, wording)


def one_of(*choices: object) -> Rule:
    """The rule for a value that equals one of `choices`."""

    def holds(value: object) -> bool:
        choice = plain(value)
        # An array or a tensor would be compared entry by entry.
        is_single_value = isinstance(choice, Hashable) and not isinstance(choice, Tensor)
        return is_single_value and choice in choices

    return Rule(holds, "one of " + ", ".join(map(repr, choices)))


def at_least(least: int) -> Rule:
    """The rule for an integer that is `least` or more."""

    def holds(value: object) -> bool:
        number = plain(value)
        return isinstance(number, int) and number >= least

    return Rule(holds, f"an integer >= {least}")


def _budget(least: int) -> Rule:
    """The rule for a budget. As in torch, it need not be whole, and may be infinite."""
    return _number(lambda value: value >= least, f"a number >= {least}")


NON_NEGATIVE = _number(lambda value: 0 <= value < math.inf, "a finite number >= 0")
POSITIVE = _number(lambda value: value > 0, "a number > 0")
FRACTION = _number(lambda value: 0 < value < 1, "a number in (0, 1)")
MOMENTUM = _number(lambda value: 0 <= value < 1, "a number in [0, 1)")
FLAG = one_of(False, True)
_TOLERANCE = _number(lambda value: not math.isnan(value), "a number").or_none()

COMMON_RULES = {
    "lr": NON_NEGATIVE,
    "max_iter": _budget(0),
    "max_eval": _budget(1).or_none(),
    "tolerance_grad": _TOLERANCE,
    "tolerance_change": _TOLERANCE,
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


@lru_cache
def _most_similar_option(key: str, options: frozenset[str]) -> str | None:
    matches = difflib.get_close_matches(key, options, n=1, cutoff=_MIN_SIMILARITY_OF_MISSPELLING)
    return matches[0] if matches else None


def check_group(
    method: str,
    group: Group,
    rules: Mapping[str, Rule],
    supported_penalties: Sequence[str],
    known_options: frozenset[str],
) -> None:
    """Raise a ValueError for a bad value, or for an option that the method would have to ignore.

    Args:
        method: the method's name.
        rules: its options.
        supported_penalties: those of l1, lower and upper that it supports.
        known_options: the options of all methods. A key that resembles none of them is left alone,
            as schedulers and trainers keep their own keys in groups.
    """
    for name, rule in rules.items():
        rule.check(name, group[name])
    for name, alternatives in _METHODS_THAT_SUPPORT.items():
        if name not in supported_penalties and is_set(group, name):
            raise ValueError(f"{method} cannot honour {name}. Use {alternatives}.")
    for key in group.keys() - rules.keys() - NEUTRAL.keys() - _TORCH_KEYS:
        option = _most_similar_option(key, known_options)
        if option is not None:
            advice = "Remove it." if option == key else f"Did you mean {option}?"
            raise ValueError(f"{method} has no option {key} in a parameter group. {advice}")
    check_penalties(group)


def check_agreement(method: str, groups: Sequence[Group], names: Iterable[str]) -> None:
    """Raise a ValueError unless each named option has the same value in all groups."""
    if len(groups) == 1:
        return
    for name in names:
        values = [group[name] for group in groups]
        if any(value != values[0] for value in values):
            raise ValueError(
                f"{method} takes one step for all parameters, so {name} must agree across groups, "
                f"but it is {values}. Only weight_decay, l1, lower and upper may differ."
            )


def check_dense_size(method: str, size: int, itemsize: int, limit: float, alternative: str) -> None:
    """Raise a ValueError if a size × size matrix takes more than `limit` bytes.

    Args:
        alternative: the method to suggest instead.
    """
    needed_bytes = size * size * itemsize
    if needed_bytes > limit:
        raise ValueError(
            f"{method} keeps a {size:,} × {size:,} matrix of {needed_bytes:,} bytes, which exceeds "
            f"memory_limit={limit:,.0f}. Use {alternative}, or raise memory_limit."
        )


def checked_operator(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Wrap a user's preconditioner, which must map a vector of shape (n,) to another.

    It is given a copy, so it may work in place. Its result is cast to the vector's dtype.
    """

    def apply(vector: Tensor) -> Tensor:
        result = function(vector.clone())
        if not isinstance(result, Tensor) or result.shape != vector.shape:
            raise ValueError(
                f"The preconditioner must map a flat tensor of {len(vector)} entries to another."
            )
        return result.detach().to(vector)

    return apply
