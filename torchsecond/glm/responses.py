"""The responses as numbers. Binomial ones may be proportions, labels, or two columns of counts."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from torchsecond.losses.likelihood import Likelihood
from torchsecond.tables.columns import Column, Labels, as_numbers
from torchsecond.tables.spelling import check_spellings
from torchsecond.tables.vectors import require

_MAX_LISTED_LABELS = 5


class Response(NamedTuple):
    y: np.ndarray
    weights: np.ndarray
    """Times the trials, if y came as counts."""
    classes: list[Hashable] | None = None
    """The labels that stand for failure and success, if y had such."""


def read_response(columns: list[Column], weights: np.ndarray, likelihood: Likelihood) -> Response:
    """From y's one column, or a binomial's two. Rows without weight are not looked at."""
    if likelihood.loss_name != "binomial":
        remedy = 'Convert it to numbers, or for two labels use family="binomial"'
        return Response(as_numbers(columns[0], "y", remedy), weights)
    if len(columns) == 2:
        return _from_counts(columns, weights)
    column = columns[0]
    if isinstance(column, Labels):
        return _from_labels(column, weights)

    y = as_numbers(column, "y")
    seen = y[(weights > 0) & np.isfinite(y)]
    if not len(seen):
        return Response(y, weights)
    low = seen.min()
    high = seen.max()
    if low == high == -1:  # Labels of ±1 with no +1 among them: all are failures.
        return Response(y + 1, weights)
    are_proportions = low >= 0 and high <= 1
    has_two_values = low < high and ((seen == low) | (seen == high)).all()
    if has_two_values and not are_proportions:
        # Any two numbers serve as labels, such as 1 and 2. The higher is success.
        classes = np.array([low, high]).astype(column.dtype).tolist()
        return Response(np.where(np.isfinite(y), y == high, y), weights, classes)
    return Response(y, weights)


def _from_counts(columns: list[Column], weights: np.ndarray) -> Response:
    successes, failures = (np.where(weights > 0, as_numbers(part, "y"), 0) for part in columns)
    for counts in (successes, failures):
        is_count = (counts >= 0) & np.isfinite(counts)
        remedy = 'Correct it; rows with NaN are left out by missing="drop"'
        require(is_count, counts, "Two columns of y", "successes and failures", remedy)
    trials = successes + failures
    return Response(successes / np.where(trials > 0, trials, 1), weights * trials)


def _from_labels(labels: Labels, weights: np.ndarray) -> Response:
    """The later of the two levels is success."""
    present = [code for code in np.unique(labels.codes[weights > 0]) if code >= 0]
    classes = [labels.levels[code] for code in present]
    check_spellings("y", classes)
    if len(classes) != 2:
        listed = ", ".join(map(repr, classes[:_MAX_LISTED_LABELS]))
        raise ValueError(
            f"A binomial y needs two labels, but has {len(classes)}: {listed}. Recode it, as "
            "y == label."
        )
    y = np.where(labels.codes < 0, np.nan, labels.codes == present[1])
    return Response(y, weights, classes)
