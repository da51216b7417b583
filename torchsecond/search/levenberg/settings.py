"""The options of `LevenbergMarquardt` that its searches read."""

from typing import NamedTuple


class Settings(NamedTuple):
    """Their values during one iteration. The optimizer's docstring describes them in full."""

    lr: float
    damping: str
    """Which scale λ multiplies; see `scale.py`."""
    geodesic: bool | None
    """True takes the acceleration from autograd, None corrects trials, and False does neither."""
    memory_limit: float
    momentum: float | None
    """None leaves the choice to `stream.py`."""
