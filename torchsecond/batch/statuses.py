"""The statuses of a batch, which a tensor holds as integer codes."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from torchsecond.core.result import Status

# A status's code is its place here. Pickled results hold the codes, so only add at the end.
_STATUSES = (
    Status.CONVERGED,
    Status.UNIDENTIFIED,
    Status.STALLED,
    Status.MAX_ITER,
    Status.INVALID_DATA,
    Status.MAX_EVAL,
    Status.UNBOUNDED,
    Status.SEARCH_FAILED,
)
CODES = {status: code for code, status in enumerate(_STATUSES)}


def decoded(codes: Tensor) -> Status | np.ndarray:
    """A `Status` for a single code, and otherwise a NumPy array of them in the same shape."""
    return np.array(_STATUSES)[codes.cpu().numpy()]


def describe_failures(codes: Tensor, remedies: Mapping[Status, str], noun: str) -> str:
    """What went wrong, with a count for each cause. Empty if every problem converged.

    Args:
        codes: of any shape; with no dimensions for a single problem.
        remedies: for each status that may occur, its cause and what to try, without a full stop.
        noun: what to call a problem, such as "fit".
    """
    counts = Counter(codes[codes != CODES[Status.CONVERGED]].tolist())
    if not counts:
        return ""
    if codes.ndim == 0:
        status = _STATUSES[int(codes)]
        return f"The {noun} is {status.name}: {remedies[status]}."
    sentences = [f"{counts.total():,} of {codes.numel():,} {noun}s failed; see `status`."]
    for code, count in sorted(counts.items()):
        status = _STATUSES[code]
        sentences.append(f"{count:,} {status.name}: {remedies[status]}.")
    return " ".join(sentences)
