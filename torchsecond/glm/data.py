"""Reads what a model is fitted to, or says which row or column is at fault.

A row is *in use* unless its weight is zero or it is dropped for a missing value. Nothing in the
other rows is checked.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.core.options import one_of
from torchsecond.glm.model import Observations
from torchsecond.glm.responses import read_response
from torchsecond.linalg.arrays import shared
from torchsecond.losses.likelihood import Likelihood
from torchsecond.tables.arrays import select
from torchsecond.tables.caller import warn_caller
from torchsecond.tables.coding import level_counts
from torchsecond.tables.columns import Column, Labels, missing_in, read_column
from torchsecond.tables.frames import warn_if_indices_differ
from torchsecond.tables.spelling import check_spellings
from torchsecond.tables.table import Features, Table, check_finite
from torchsecond.tables.vectors import read_groups, read_vector, require, split_columns

# A factor looks like an identifier if more than this share of the rows have a level to themselves.
_IDENTIFIER_SHARE = 0.5
# With fewer levels than this, it is more likely a small table of groups.
_MIN_IDENTIFIER_LEVELS = 20
# Without a penalty, an identifier with more levels than this is refused: the fit would take
# minutes, only to reproduce the responses of those rows.
_MAX_UNPENALISED_IDENTIFIER_LEVELS = 1000
_FINITE = "finite, not NaN or infinite"
_FILL_OR_DROP = 'Correct it; rows with NaN are left out by missing="drop"'


class Inputs(NamedTuple):
    """As the user gave them."""

    X: object
    y: object
    weights: object
    offset: object
    clusters: object = None


class Data(NamedTuple):
    table: Table
    """With every row."""
    offset: Tensor | None
    """For every row; None if none was given."""
    rows: Tensor | None
    """The positions of the rows in use; None if all are. The next three have only those."""
    matrix: Tensor
    observations: Observations
    clusters: Tensor | None
    """Each row's group, counted from zero."""
    classes: list[Hashable] | None
    """The labels that stand for failure and success, if y had such."""
    dropped_rows: Tensor
    """The positions of the rows with a missing value."""


def read_data(
    inputs: Inputs,
    likelihood: Likelihood,
    intercept: bool,
    missing: str,
    is_penalised: bool,
) -> Data:
    """Check every argument, and code the table for the rows in use."""
    one_of("raise", "drop").check("missing", missing)
    warn_if_indices_differ(inputs._asdict())
    features = Features(inputs.X)
    count = features.count
    max_y_columns = 2 if likelihood.loss_name == "binomial" else 1
    y_parts = split_columns(inputs.y, "y", count, max_y_columns)
    y_columns = [read_column(part, "y") for part in y_parts]
    weights = _read_or_fill(inputs.weights, "weights", count, default=1.0)
    offset = _read_or_fill(inputs.offset, "offset", count, default=0.0)
    clusters = None if inputs.clusters is None else read_groups(inputs.clusters, "clusters", count)

    is_dropped = np.zeros(count, bool)
    if missing == "drop":
        others: list[tuple[str, Column]] = [("y", column) for column in y_columns]
        others += [("weights", weights), ("offset", offset)]
        if clusters is not None:
            others.append(("clusters", clusters))
        is_dropped = _incomplete_rows(features, others)
        weights = np.where(is_dropped, 0, weights)

    require(np.isfinite(weights), weights, "weights", _FINITE, _FILL_OR_DROP)
    require(weights >= 0, weights, "weights", "zero or positive", "A weight of 0 leaves a row out")
    y, weights, classes = read_response(y_columns, weights, likelihood)
    is_used = weights > 0
    if not is_used.any():
        raise ValueError("There is nothing to fit: X has no rows, or all weights are zero.")
    require(np.isfinite(offset) | ~is_used, offset, "offset", _FINITE, _FILL_OR_DROP)
    require(np.isfinite(y) | ~is_used, y, "y", _FINITE, _FILL_OR_DROP)
    family = likelihood.family
    is_possible = family.accepts(shared(y)).numpy() | ~is_used
    name = f"For the {family.name} family, y"
    require(is_possible, y, name, family.responses, "Recode it or change family")

    table = features.table(is_used, intercept)
    parameter_count = len(table.names) + 1 if intercept else len(table.names)
    _check_identifiers(features, is_used, parameter_count, is_penalised)

    def to_device(array: np.ndarray) -> Tensor:
        """A copy, as the user may edit the array."""
        return torch.from_numpy(array.copy()).to(table.values.device)

    rows = None if is_used.all() else to_device(np.flatnonzero(is_used))
    matrix = table.values if rows is None else select(table.values, 0, rows)
    check_finite(matrix, table.names if table.labelled else None, rows)
    return Data(
        table=table,
        offset=None if inputs.offset is None else to_device(offset),
        rows=rows,
        matrix=matrix,
        observations=Observations(*(to_device(each[is_used]) for each in (y, weights, offset))),
        clusters=None if clusters is None else to_device(_number_clusters(clusters, is_used)),
        classes=classes,
        dropped_rows=to_device(np.flatnonzero(is_dropped)),
    )


def _read_or_fill(values: object, name: str, count: int, default: float) -> np.ndarray:
    return np.full(count, default) if values is None else read_vector(values, name, count)


def _incomplete_rows(features: Features, others: list[tuple[str, Column]]) -> np.ndarray:
    """Whether each row has a missing value. Some row must be left."""
    is_missing = features.missing_rows()
    for _, column in others:
        is_missing |= missing_in(column)
    if features.count and is_missing.all():
        named = [(f"column {name!r} of X", column) for name, column in features.columns] + others
        counts = {name: int(missing_in(column).sum()) for name, column in named}
        worst = max(counts, key=counts.__getitem__)
        cause = f": {worst} lacks {counts[worst]:,}" if counts[worst] else " in X"
        raise ValueError(
            f"Every one of the {features.count:,} rows has a missing value{cause}. Remove such "
            "columns, or fill them in."
        )
    return is_missing


def _check_identifiers(
    features: Features,
    is_used: np.ndarray,
    parameter_count: int,
    is_penalised: bool,
) -> None:
    """Name a factor that labels the rows instead of describing them. Refuse a hopeless fit."""
    row_count = int(is_used.sum())
    for name, column in features.columns:
        if not isinstance(column, Labels):
            continue
        counts = level_counts(column, is_used)
        level_count = int(np.count_nonzero(counts))
        is_identifier = (counts == 1).sum() > _IDENTIFIER_SHARE * row_count
        if level_count < _MIN_IDENTIFIER_LEVELS or not is_identifier:
            continue
        message = (
            f"Column {name!r} of X has {level_count:,} levels in {row_count:,} rows, so it looks "
            "like an identifier. As a factor it gives most rows a coefficient of their own. Remove "
            "it, or merge its rare levels."
        )
        is_too_wide = level_count > _MAX_UNPENALISED_IDENTIFIER_LEVELS
        if not is_penalised and (parameter_count > row_count or is_too_wide):
            raise ValueError(message)
        warn_caller(message)


def _number_clusters(clusters: Labels, is_used: np.ndarray) -> np.ndarray:
    """For the rows in use, a number from zero for each label."""
    lacks_label = missing_in(clusters) & is_used
    if lacks_label.any():
        row = lacks_label.argmax()
        raise ValueError(f'clusters has no label in row {row}. Give one, or pass missing="drop".')
    present, numbers = np.unique(clusters.codes[is_used], return_inverse=True)
    if len(present) < 2:
        raise ValueError("clusters has only one label. Clustered errors need many groups.")
    check_spellings("clusters", [clusters.levels[code] for code in present])
    return numbers
