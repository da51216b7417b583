"""Tells an exception that means "these numbers are out of range" from a fault in the closure."""

import re

_KINDS = {
    "LinAlgError",
    "_LinAlgError",
    "FloatingPointError",
    "OverflowError",
    "NanError",
    "NotPSDError",
}
_WORDS = re.compile(
    r"\b(nans?|infs?|non-?finite|not finite|underflow|overflow|singular|math domain)\b|positive[ -](semi-?)?definite"
    r"|^Expected (parameter|value argument) .*distribution|between 0 and 1|has negative entr",
    re.IGNORECASE | re.DOTALL,
)


def is_numerical(error: Exception) -> bool:
    """By its class, whichever library defines it; or by its words, where the class is a general one."""
    if any(kind.__name__ in _KINDS for kind in type(error).__mro__):
        return True
    return type(error) in (ValueError, RuntimeError, AssertionError) and bool(
        _WORDS.search(str(error))
    )
