"""Readers for NIST's Statistical Reference Datasets and the LIBSVM collection."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_svmlight_file
from torch import Tensor, cos, exp, sin

# Of Σ log(1 + exp(−y·xᵀw)) + ‖w‖²/2, on which scikit-learn's newton-cholesky and liblinear agree.
LIBSVM_MINIMA = {
    "a9a": 10529.56258464,
    "w8a": 6277.36297321,
    "mushrooms": 117.68317643,
    "heart_scale": 98.22679951,
}


def read_libsvm(path: Path) -> tuple[Any, np.ndarray]:
    """A SciPy CSR design, and its two classes as labels of ±1."""
    design, labels = load_svmlight_file(str(path))
    if len(classes := np.unique(labels)) != 2:
        raise ValueError(
            f"{path} has {len(classes)} distinct labels. Give a file with exactly two."
        )
    design.indices, design.indptr = design.indices.astype(np.int32), design.indptr.astype(np.int32)
    return design, np.where(labels == classes[1], 1.0, -1.0)


def _polynomial(coefficients: Tensor, x: Tensor) -> Tensor:
    return sum(coefficient * x**power for power, coefficient in enumerate(coefficients))


def _rational(b: Tensor, x: Tensor) -> Tensor:
    split = len(b) // 2 + 1
    return _polynomial(b[:split], x) / (1 + x * _polynomial(b[split:], x))


def _enso(b: Tensor, x: Tensor) -> Tensor:
    cycles = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(
        c * cos(math.tau * x / period) + s * sin(math.tau * x / period) for period, c, s in cycles
    )


def _gauss(b: Tensor, x: Tensor) -> Tensor:
    peaks = sum(
        height * exp(-((x - centre) ** 2) / width**2) for height, centre, width in b[2:].view(2, 3)
    )
    return b[0] * exp(-b[1] * x) + peaks


_SHARED_MODELS: dict[str, Callable[..., Tensor]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _gauss,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(
        size * exp(-rate * x) for size, rate in b.view(3, 2)
    ),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - torch.atan(b[2] / (x - b[3])) / math.pi,
}
NIST_MODELS = {name: model for names, model in _SHARED_MODELS.items() for name in names.split()}


class Certified(NamedTuple):
    y: Tensor
    x: Tensor
    """One row per predictor."""
    starts: Tensor
    values: Tensor
    deviations: Tensor


def read_nist(path: Path) -> Certified:
    """A nonlinear or linear regression file. The data begin on line 61."""
    lines = path.read_text().splitlines()
    rows = [
        found[1].split()
        for line in lines[:60]
        if (found := re.match(r"\s*[bB]\d+\s+=?\s*([-\d.].*)", line))
    ]
    table = torch.from_numpy(np.array(rows, dtype=float)).T
    y, *x = torch.from_numpy(np.loadtxt(lines[60:])).T
    return Certified(
        y.log() if path.stem == "Nelson" else y, torch.stack(x), table[:-2], table[-2], table[-1]
    )


def correct_digits(estimate: Any, certified: Tensor, most: float = 11) -> float:
    """NIST's log relative error, for the worst entry."""
    error = (
        ((torch.as_tensor(estimate).detach() - certified) / certified)
        .abs()
        .nan_to_num(1)
        .max()
        .item()
    )
    return min(most, max(0.0, -math.log10(error or 1e-300)))
