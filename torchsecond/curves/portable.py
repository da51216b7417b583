"""Lets a fit be pickled even if its function cannot be, as a lambda cannot."""

import copy
import pickle
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Generic, TypeVar

# These pickle a function by its code. One that is imported may be what is pickling the fit.
_PICKLERS_BY_VALUE = ("cloudpickle", "joblib.externals.cloudpickle", "dill")

ValueT = TypeVar("ValueT")


class Portable(Generic[ValueT]):
    """Holds a value that a pickle keeps if it can. Otherwise the loaded value is None."""

    def __init__(self, value: ValueT | None = None, is_lost: bool = False) -> None:
        self.value = value
        self.is_lost = is_lost

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        if _dumped(pickle, self.value) is not None:
            return Portable, (self.value, self.is_lost)
        for name in _PICKLERS_BY_VALUE:
            data = _dumped(sys.modules[name], self.value) if name in sys.modules else None
            if data is not None:
                return _loaded, (data,)
        return Portable, (None, True)

    def __deepcopy__(self, memo: dict[int, object]) -> "Portable[ValueT]":
        return Portable(copy.deepcopy(self.value, memo), self.is_lost)


def _dumped(pickler: ModuleType, value: object) -> bytes | None:
    try:
        return pickler.dumps(value)
    except Exception:  # An object's own hooks may raise anything.
        return None


def _loaded(data: bytes) -> Portable[object]:
    try:
        return Portable(pickle.loads(data))
    except Exception:  # Code does not load without its pickler, nor into another Python.
        return Portable(None, is_lost=True)
