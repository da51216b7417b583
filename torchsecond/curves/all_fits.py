"""The test by which a round skips work that no fit of the batch needs."""

from torch import Tensor


def is_known_for_all(condition: Tensor) -> bool:
    """Whether the condition, (fits,), is known to hold for every fit.

    It is always False on a GPU, where reading the answer would mean a wait.
    """
    if not condition.is_cpu:
        return False
    return bool(condition if condition.numel() == 1 else condition.all())
