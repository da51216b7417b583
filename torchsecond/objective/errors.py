"""Tells an exception that means "these numbers are out of range" from a bug in the closure.

At a trial point, the first kind only shows that the step was too long. The second must reach the
user at once.
"""

import re

# Classes are matched by name, so that no library has to be imported for its exceptions.
_NUMERICAL_CLASS_NAMES = {
    "FloatingPointError",
    "OverflowError",
    # NumPy, SciPy and torch.
    "LinAlgError",
    "_LinAlgError",
    # GPyTorch.
    "NanError",
    "NotPSDError",
}

# These classes are raised for all kinds of reason, so the message decides.
_GENERAL_CLASSES = (ValueError, RuntimeError, AssertionError)
_NUMERICAL_PHRASES = (
    r"\b(nans?|infs?|non-?finite|not finite|underflow|overflow|singular|math domain)\b",
    r"positive[ -](semi-?)?definite",
    # The argument checks of torch.distributions.
    r"^Expected (parameter|value argument) .*distribution",
    # Range checks, such as that of binary_cross_entropy on its probabilities.
    r"between 0 and 1",
    r"has negative entr",
)
_NUMERICAL_MESSAGE = re.compile("|".join(_NUMERICAL_PHRASES), re.IGNORECASE | re.DOTALL)


def is_numerical(error: Exception) -> bool:
    """Whether the error is due to the values at which the closure was called."""
    if any(kind.__name__ in _NUMERICAL_CLASS_NAMES for kind in type(error).__mro__):
        return True
    return type(error) in _GENERAL_CLASSES and _NUMERICAL_MESSAGE.search(str(error)) is not None
