"""Turns the columns of a table into those of a design: a number as it is, a factor as a column for each level."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.linalg.arrays import shared
from torchsecond.tables.arrays import from_scipy, reads_as_number
from torchsecond.tables.columns import Column, Labels, as_labels

# A design of at least this many entries is kept sparse if at most this share of them is not zero.
_LEAST_SPARSE_ENTRIES, _MOST_SPARSE_SHARE = 2**18, 0.2


class Code(NamedTuple):
    """How one column of the table is coded. A factor's first `skipped` levels get no column."""

    name: str
    levels: list[Any] | None = None
    skipped: int = 1

    @property
    def names(self) -> list[str]:
        return (
            [self.name] if self.levels is None else [f"{self.name}[{level}]" for level in self.levels[self.skipped :]]
        )


def learn_coding(columns: list[tuple[str, Column]], rows: Any, intercept: bool) -> list[Code]:
    """From these rows. Without an intercept, the first factor keeps its reference level."""
    coding = []
    for name, column in columns:
        if not isinstance(column, Labels):
            coding.append(Code(name))
            continue
        present = np.bincount(column.codes[rows] + 1, minlength=len(column.levels) + 1)[1:]
        levels = [level for level, count in zip(column.levels, present) if count]
        _check_levels(name, levels, column.is_declared)
        coding.append(Code(name, levels, int(intercept)))
        intercept = True
    return coding


def _check_levels(name: str, levels: list[Any], is_declared: bool) -> None:
    figures = [] if is_declared else [level for level in levels if reads_as_number(level)]
    remedy = "Convert it to numbers, or to a categorical dtype if its values are labels"
    if figures and all(map(str.isdigit, levels)):
        warnings.warn(f"Column {name!r} of X holds digits as text, and is taken as a factor. {remedy}.", stacklevel=2)
    elif len(figures) > max(len(levels) / 2, 1):
        odd = next((f", but also {level!r}" for level in levels if not reads_as_number(level)), "")
        raise ValueError(f"Column {name!r} of X holds numbers as text, such as {figures[0]!r}{odd}. {remedy}.")
    if len(levels) == 1:
        warnings.warn(f"Column {name!r} of X has the one level {levels[0]!r}, and explains nothing.", stacklevel=2)
    bare = {} if is_declared else {level.strip(): level for level in levels}
    for level in (level for level in levels if bare and bare[level.strip()] != level):
        message = f"Column {name!r} of X has both {level!r} and {bare[level.strip()]!r} as levels. Strip the spaces."
        return warnings.warn(message, stacklevel=2)
    return None


def _places(code: Code, column: Column, rows: Any) -> np.ndarray:
    """Each row's place among the code's levels. Outside `rows`, one that has none gets −1."""
    labels, known = as_labels(column), {level: place for place, level in enumerate(code.levels or ())}
    places = np.array([*(known.get(level, -1) for level in labels.levels), -1])[labels.codes]
    for row in np.arange(len(places))[rows][places[rows] < 0][:1]:
        if labels.codes[row] < 0:
            raise ValueError(
                f"Column {code.name!r} of X is missing in row {row}. Drop such rows, or give them a level."
            )
        listed = ", ".join(map(repr, list(known)[:8])) + ", ..." * (len(known) > 8)
        raise ValueError(
            f"Column {code.name!r} of X has the level {labels.levels[labels.codes[row]]!r} in row {row}, which the "
            f"fit has not seen. Its levels are {listed}. Recode that row, or fit with it."
        )
    return places


def encode(coding: list[Code], columns: list[Column], rows: Any, count: int) -> Tensor:
    """The design, dense or CSR. A row with no level, which must lie outside `rows`, holds a NaN."""
    starts = np.cumsum([0, *(len(code.names) for code in coding)])
    plain: list[tuple[int, np.ndarray]] = []
    entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    for code, column, start, stop in zip(coding, columns, starts, starts[1:]):
        if code.levels is not None:
            places = _places(code, column, rows)
            at = np.flatnonzero(((places >= code.skipped) | (places < 0)) & (stop > start))
            entries.append((at, start + (places[at] - code.skipped).clip(0), np.where(places[at] < 0, np.nan, 1)))
        elif isinstance(column, Labels):
            raise ValueError(f"Column {code.name!r} of X was fitted as numbers, but now holds labels. Convert it.")
        else:
            plain.append((start, column))
    size, filled = count * starts[-1], float(sum(len(at) for at, _, _ in entries))
    sample = slice(None, None, max(count // 2000, 1))
    filled += sum(count * int(np.count_nonzero(part := column[sample])) / max(len(part), 1) for _, column in plain)
    if size >= _LEAST_SPARSE_ENTRIES and filled <= _MOST_SPARSE_SHARE * size:
        import scipy.sparse

        entries += [(at := np.flatnonzero(column), np.full(len(at), start), column[at]) for start, column in plain]
        at, places, values = map(np.concatenate, zip(*entries))
        return from_scipy(scipy.sparse.coo_array((values.astype(float), (at, places)), (count, starts[-1])))
    dense = np.zeros((starts[-1], count))
    for start, column in plain:
        dense[start] = column
    for at, places, values in entries:
        dense[places, at] = values
    return shared(dense).mT if len(dense) else torch.zeros(count, 0, dtype=torch.float64, device="cpu")
