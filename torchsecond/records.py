"""Typed records over the dictionaries in which state is kept.

A checkpoint may hold only plain containers, so state lives in dictionaries. Code reads it through
typed records: a `StateView`, or a dataclass that is opened with `kept_in`. Either way a field's
name is its key in the checkpoint. So to rename a field needs a migration, and records that share a
dictionary need fields of different names.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

State = TypeVar("State")


class StateView:
    """Typed attributes that are the entries of a dictionary, such as one of a method's `Memory`.

    A subclass declares the fields. A field's default, which must be immutable, is what it reads as
    while the dictionary lacks it. An assignment writes to the dictionary at once, and `del` removes
    the entry. Nothing is copied, so a view is cheap enough to make in every iteration.

    Code that torch.compile traces must not write through a view, as the write is lost.
    """

    def __init__(self, entries: dict[str, Any]) -> None:
        self.__dict__ = entries


@contextmanager
def kept_in(entries: dict[str, Any], kind: type[State]) -> Iterator[State]:
    """Read a dataclass from a dictionary, and write it back after the block.

    This serves records that are also used on their own, without a dictionary. Fields that the
    dictionary lacks take their defaults. All are written back, also after an exception.
    """
    record = kind()
    fields = vars(record)
    fields.update({name: entries[name] for name in fields if name in entries})
    try:
        yield record
    finally:
        entries.update(fields)
