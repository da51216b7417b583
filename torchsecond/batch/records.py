"""Operations on records: named tuples whose tensors have a row for each problem.

A field may also be another record. Any other field, such as None or a number, is common to all the
problems, and is taken from the first record given.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

RecordT = TypeVar("RecordT")

Rows = Tensor | slice
"""Positions in a batch."""


def select_rows(record: RecordT, rows: Rows) -> RecordT:
    return map_tensors(lambda tensor: tensor[rows], record)


def with_rows(record: RecordT, rows: Tensor, replacements: RecordT) -> RecordT:
    """A copy of the record, in which these positions hold the rows of `replacements`."""
    return map_tensors(lambda old, new: old.index_copy(0, rows, new), record, replacements)


def concatenate(records: Sequence[RecordT]) -> RecordT:
    if len(records) == 1:
        return records[0]
    return map_tensors(lambda *tensors: torch.cat(tensors), *records)


def where_rows(condition: Tensor, if_true: RecordT, if_false: RecordT) -> RecordT:
    """Each problem's row from one record or the other, by a condition of shape (problems,)."""

    def choose(first: Tensor, second: Tensor) -> Tensor:
        trailing_ones = (1,) * (first.ndim - 1)
        return torch.where(condition.view(-1, *trailing_ones), first, second)

    return map_tensors(choose, if_true, if_false)


def detached(record: RecordT) -> RecordT:
    return map_tensors(Tensor.detach, record)


def map_tensors(function: Callable[..., Tensor], *records: RecordT) -> RecordT:
    """The record whose every tensor is `function` of the corresponding tensors of `records`."""
    first = records[0]
    # A type checker cannot follow that each branch keeps the type of `first`.
    if isinstance(first, Tensor):
        return function(*records)  # type: ignore[return-value]
    if isinstance(first, tuple) and hasattr(first, "_fields"):
        by_field = zip(*records)  # type: ignore[call-overload]
        return type(first)(*[map_tensors(function, *fields) for fields in by_field])
    return first
