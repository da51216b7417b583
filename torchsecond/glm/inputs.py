"""Reads the design and the responses, or says which row or column is at fault."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.glm.model import Observations
from torchsecond.linalg.arrays import shared
from torchsecond.losses.families import Likelihood
from torchsecond.tables.arrays import epsilon_of, read_matrix, select
from torchsecond.tables.coding import Code, encode, learn_coding
from torchsecond.tables.columns import Column, Labels, as_labels, named_columns, read_column


class Table(NamedTuple):
    values: Tensor
    """Float64, dense or CSR. It may share the user's memory, and is never written to."""
    names: list[str]
    labelled: bool
    """Whether the names are the user's."""
    epsilon: Tensor | float
    """Of the dtype in which each column, or every column, was given."""
    coding: list[Code] | None = None


class Data(NamedTuple):
    """`table` and `offset` have every row; the rest, those with a weight."""

    table: Table
    offset: Tensor | None
    rows: Tensor | None
    matrix: Tensor
    observations: Observations
    clusters: Tensor | None
    classes: list[Any] | None
    """The labels that stand for failure and success, if y had such."""


def read_data(
    X: Any, y: Any, weights: Any, offset: Any, clusters: Any, likelihood: Likelihood, intercept: bool
) -> Data:
    """A row of weight zero is left out before anything in it is checked."""
    _warn_of_indices(X=X, y=y, weights=weights, offset=offset, clusters=clusters)
    named = named_columns(X)
    matrix = read_matrix(X) if named is None else None
    count = len(matrix) if matrix is not None else len(named[0][1]) if named else len(X)
    given = np.ones(count) if weights is None else read_vector(weights, "weights", count)
    require(np.isfinite(given), given, "weights", "finite, not NaN or infinite", "Drop that row or fill it in")
    require(given >= 0, given, "weights", "zero or positive", "Give a row no weight to leave it out")
    response, given, classes = _read_response(y, given, likelihood)
    if not (used := given > 0).any():
        raise ValueError("There is nothing to fit: X has no rows, or all weights are zero.")
    shift = np.zeros(count) if offset is None else read_vector(offset, "offset", count)
    for name, vector in (("y", response), ("offset", shift)):
        require(np.isfinite(vector) | ~used, vector, name, "finite, not NaN or infinite", "Drop that row or fill it in")
    family, chosen = likelihood.family, slice(None) if used.all() else np.flatnonzero(used)
    accepted = family.accepts(shared(response)).numpy() | ~used
    require(accepted, response, f"For the {family.name} family, y", family.responses, "Recode it or change family")

    table = _plain_table(X, matrix) if matrix is not None else _coded_table(named or [], count, chosen, intercept)
    device = table.values.device
    rows = None if isinstance(chosen, slice) else shared(chosen).to(device)
    matrix = table.values if rows is None else select(table.values, 0, rows)
    check_finite(table, matrix, rows)
    observations = Observations(*(shared(vector[chosen]).to(device, copy=True) for vector in (response, given, shift)))
    groups = None if clusters is None else shared(_read_clusters(clusters, used)).to(device)
    every_offset = None if offset is None else shared(shift).to(device, copy=True)
    return Data(table, every_offset, rows, matrix, observations, groups, classes)


def _warn_of_indices(**arguments: Any) -> None:
    indexed = [(name, value.index) for name, value in arguments.items() if hasattr(value, "iloc")]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            warnings.warn(
                f"The pandas index of {name} differs from that of {indexed[0][0]}, but rows are matched by position. "
                f"Align them with {name}.loc[{indexed[0][0]}.index], or pass {name}.to_numpy() to keep it so.",
                stacklevel=5,
            )


def _plain_table(X: Any, matrix: Tensor) -> Table:
    return Table(
        matrix, [f"x{index}" for index in range(matrix.shape[1])], False, epsilon_of(getattr(X, "dtype", None))
    )


def _read_columns(named: list[tuple[str, Any]], count: int) -> list[Column]:
    for name, values in named:
        if len(values) != count or getattr(values, "ndim", 1) != 1:
            raise ValueError(f"Column {name!r} of X must have one entry for each of the {count} rows.")
    return [read_column(values, f"Column {name!r} of X") for name, values in named]


def _coded_table(named: list[tuple[str, Any]], count: int, rows: Any, intercept: bool) -> Table:
    columns = _read_columns(named, count)
    coding = learn_coding([(name, column) for (name, _), column in zip(named, columns)], rows, intercept)
    each = [epsilon_of(getattr(column, "dtype", None)) for code, column in zip(coding, columns) for _ in code.names]
    names = [name for code in coding for name in code.names]
    return Table(encode(coding, columns, rows, count), names, True, shared(np.array(each)), coding)


def read_like(table: Table, X: Any) -> Tensor:
    """New rows, in the coding of the table. A frame's columns are matched by name."""
    coding = table.coding or [Code(name) for name in table.names]
    if hasattr(X, "iloc") and X.ndim == 1 and {code.name for code in coding} <= {*map(str, X.index)}:
        X = {name: [value] for name, value in X.items()}  # One row of a pandas frame.
    if (named := named_columns(X)) is None:
        matrix = read_matrix(X)
        matrix = matrix.mT if np.ndim(X) == 1 and matrix.layout == torch.strided and len(coding) > 1 else matrix
    else:
        is_lone_series = len(named) == len(coding) == 1 and not hasattr(X, "columns")
        if table.labelled and not is_lone_series and [name for name, _ in named] != [code.name for code in coding]:
            by_name = dict(named)
            if missing := [code.name for code in coding if code.name not in by_name]:
                raise ValueError(f"X lacks the column {missing[0]!r}. Give every column that was fitted.")
            named = [(code.name, by_name[code.name]) for code in coding]
        coding = coding if table.labelled else [Code(name) for name, _ in named]
        count = len(named[0][1]) if named else len(X)
        matrix = encode(coding, _read_columns(named, count), slice(None), count)
    if matrix.shape[1] != len(table.names):
        raise ValueError(f"X has {matrix.shape[1]} columns but the fit has {len(table.names)}. Give a row as [[...]].")
    check_finite(table, matrix, None)
    return matrix


def check_finite(table: Table, matrix: Tensor, rows: Tensor | None) -> None:
    """`matrix` has the table's columns, and of its rows these."""
    if (matrix if matrix.layout == torch.strided else matrix.values()).sum().isfinite():
        return
    if matrix.layout == torch.strided:
        places = (~matrix.isfinite()).nonzero()
    else:
        entries = matrix.to_sparse()
        places = entries.indices().mT[~entries.values().isfinite()]
    for row, column in places[:1].tolist():
        raise ValueError(
            f"X is NaN or infinite in column {repr(table.names[column]) if table.labelled else column}, row "
            f"{row if rows is None else rows[row]} ({len(places)} in all). Drop those rows or fill them in."
        )


def _vectors(values: Any, name: str, count: int, most: int = 1) -> list[Column]:
    """Up to `most` columns of `count` rows."""
    if isinstance(values, Tensor):
        values = values.detach().to_dense().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    if (named := named_columns(values)) is not None:
        parts, shape = [column for _, column in named], (len(named[0][1]), len(named))[: 1 + (len(named) > 1)]
    else:
        shape = np.shape(values)
        parts = list(np.asanyarray(values).T) if len(shape) == 2 else [values]
    if shape[:1] != (count,) or len(shape) > 2 or not 1 <= len(parts) <= most:
        raise ValueError(f"{name} has shape {shape} but X has {count} rows. Give one number for each row.")
    return [read_column(part, name) for part in parts]


def _as_numbers(column: Column, name: str, remedy: str = "Convert it to numbers") -> np.ndarray:
    if not isinstance(column, Labels):
        return column.astype(np.float64, copy=False)
    for row, code in enumerate(column.codes):
        if code >= 0 and isinstance(column.levels[code], str):
            raise ValueError(f"{name} must be numeric, but row {row} is {column.levels[code]!r}. {remedy}.")
    return np.array([*column.levels, np.nan], float)[column.codes]


def read_vector(values: Any, name: str, count: int) -> np.ndarray:
    """One number for each row. A single one stands for all."""
    if np.isscalar(values) or getattr(values, "ndim", 1) == 0:
        values = np.full(count, values.item() if hasattr(values, "item") else values)
    return _as_numbers(_vectors(values, name, count)[0], name)


def require(holds: np.ndarray, vector: np.ndarray, name: str, wording: str, remedy: str) -> None:
    if not holds.all():
        row = int(holds.argmin())
        raise ValueError(f"{name} must be {wording}, but row {row} is {vector[row]:g}. {remedy}.")


def _read_response(
    y: Any, weights: np.ndarray, likelihood: Likelihood
) -> tuple[np.ndarray, np.ndarray, list[Any] | None]:
    """The responses; the weights, times any trials; and any two labels."""
    is_binomial, used = likelihood.kin == "binomial", weights > 0
    column, *others = _vectors(y, "y", len(weights), 2 if is_binomial else 1)
    if not is_binomial:
        return _as_numbers(column, "y", 'Convert it to numbers, or for two labels use family="binomial"'), weights, None
    if others:
        successes, failures = (np.where(used, _as_numbers(part, "y"), 0) for part in (column, *others))
        for counts in (successes, failures):
            require(
                (counts >= 0) & np.isfinite(counts), counts, "Two columns of y", "successes and failures", "Correct it"
            )
        trials = successes + failures
        return successes / np.where(trials > 0, trials, 1), weights * trials, None
    if not isinstance(column, Labels):
        values = column.astype(np.float64, copy=False)
        seen = values[used & np.isfinite(values)]
        if not len(seen) or (seen.min() >= 0 and seen.max() <= 1):
            return values, weights, None
        if (seen == -1).all():
            return values + 1, weights, None
        if not ((seen == seen.min()) | (seen == seen.max())).all() or seen.min() == seen.max():
            return values, weights, None
    labels = as_labels(column)
    present = [code for code in np.unique(labels.codes[used]) if code >= 0]
    if len(present) != 2:
        listed = ", ".join(repr(labels.levels[code]) for code in present[:5])
        raise ValueError(f"A binomial y needs two labels, but has {len(present)}: {listed}. Recode it, as y == label.")
    response = np.where(labels.codes < 0, np.nan, labels.codes == present[1])
    return response, weights, [labels.levels[code] for code in present]


def _read_clusters(clusters: Any, used: np.ndarray) -> np.ndarray:
    codes = as_labels(_vectors(clusters, "clusters", len(used))[0]).codes
    require((codes >= 0) | ~used, np.full(len(used), np.nan), "clusters", "a label", "Drop that row or fill it in")
    levels, codes = np.unique(codes[used], return_inverse=True)
    if len(levels) < 2:
        raise ValueError("clusters has only one label. Clustered errors need many groups.")
    return codes
