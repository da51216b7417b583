"""Steps by Cholesky's factorisation of ZᵀWZ + R.

Forming that matrix is the main cost of a large fit, and a step needs only a few digits of it. So
on a large design it is formed

- from a sample of the rows while W still changes fast, as the quadratic model is then no better;
- in float32, unless it is ill-conditioned;
- and not at all while the last one still fits W.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.design import Design
from torchsecond.glm.model import Model
from torchsecond.glm.solvers.objective import Objective, Point
from torchsecond.glm.solvers.protocol import Step
from torchsecond.linalg.symmetric import cholesky, cholesky_solve, inflation, semidefinite_cholesky

# A float32 matrix with more variance inflation than this gives steps with too few digits.
_MAX_FLOAT32_INFLATION = 1e4
# A matrix is kept until some row's curvature has drifted by this share, which bounds the error of
# the step.
_MAX_DRIFT = 0.1
# This many sampled rows for each parameter give a step to within about 1/√200, or 7%.
_SAMPLED_ROWS_PER_PARAMETER = 200
# A sample may cost an extra iteration, so it may have at most this share of the rows.
_MAX_SAMPLED_SHARE = 0.2
# The curvature changes fast while its mean drift over an iteration is above this.
_FAST_DRIFT = 0.1
# A sample stands for the design if it gives each column's sum of squares within this share.
_MAX_SAMPLING_ERROR = 0.25
# Multiples of this number, modulo 1, spread evenly and fall in step with no period of the rows.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Factorisation(NamedTuple):
    curvature: Tensor
    """The W that it was formed with, (rows,)."""
    factor: Tensor
    """Cholesky's lower factor of ZᵀWZ + R."""


def factorise(model: Model, curvature: Tensor, is_observed: bool) -> Factorisation | None:
    """In float64. The expected curvature's matrix is mended if rounding has made it indefinite."""
    matrix = model.information(curvature)
    factor = cholesky(matrix)
    if factor is None and not is_observed:
        factor = semidefinite_cholesky(matrix)
    return None if factor is None else Factorisation(curvature, factor)


class DenseSolver:
    """For a design that is dense or small."""

    uses_curvature = True
    # Early steps fall far short, and a trial costs much less than a new matrix.
    slope_ratio = 0.1

    def __init__(self, model: Model) -> None:
        design = model.design
        self._uses_float32 = not (design.is_small or design.is_sparse)
        self._kept: Factorisation | None = None
        self._sample: _RowSample | None = None
        if self._uses_float32 and not model.is_least_squares:
            # With least squares one exact step ends the fit, so a sample could only add steps.
            self._sample = _RowSample.of(design)

    def solve(
        self,
        objective: Objective,
        point: Point,
        curvature: Tensor,
        is_observed: bool,
    ) -> Step | None:
        model = objective.model
        if self._sample is not None:
            factor = self._sample.factor(model, curvature)
            if factor is not None:
                return Step(-cholesky_solve(factor, point.gradient), negligible_length=None)
            self._sample = None
        if model.design.is_small or not self._kept_factor_fits(curvature):
            self._kept = self._factorise(model, curvature, is_observed)
        if self._kept is None:
            return None
        return Step(-cholesky_solve(self._kept.factor, point.gradient))

    def reset(self) -> None:
        self._uses_float32 = False
        self._kept = None
        self._sample = None

    def _kept_factor_fits(self, curvature: Tensor) -> bool:
        if self._kept is None:
            return False
        drift = (curvature - self._kept.curvature).abs_()
        return bool((drift <= _MAX_DRIFT * curvature.abs()).all())

    def _factorise(
        self,
        model: Model,
        curvature: Tensor,
        is_observed: bool,
    ) -> Factorisation | None:
        """In float32 until a matrix proves ill-conditioned, and in float64 from then on."""
        if self._uses_float32:
            matrix = model.information(curvature, torch.float32)
            factor = cholesky(matrix)
            if factor is None and is_observed:
                return None
            if factor is not None and _is_well_conditioned(matrix, factor):
                return Factorisation(curvature, factor)
            self._uses_float32 = False
        return factorise(model, curvature, is_observed)


def _is_well_conditioned(matrix: Tensor, factor: Tensor) -> bool:
    return bool(inflation(matrix, factor).max() < _MAX_FLOAT32_INFLATION)


class _RowSample:
    """Rows spread over the design, which stand for all of it in the first iterations."""

    def __init__(self, rows: Tensor, design: Design) -> None:
        self._rows = rows
        self._design = design
        self._last_curvature: Tensor | None = None

    @classmethod
    def of(cls, design: Design) -> "_RowSample | None":
        """None if the design is too short, or has a rare or heavy-tailed column."""
        count = _SAMPLED_ROWS_PER_PARAMETER * design.size
        if not 0 < count <= _MAX_SAMPLED_SHARE * design.rows:
            return None
        multiples = torch.arange(count, dtype=torch.float64, device=design.device) * _GOLDEN_RATIO
        rows = (multiples.frac() * design.rows).long()
        sample = design.take_rows(rows)
        squares = sample.centred_squares() * (design.rows / count)
        if not _agree(squares, design.spread.square()):
            return None
        return cls(rows, sample)

    def factor(self, model: Model, curvature: Tensor) -> Tensor | None:
        """Cholesky's factor of ZᵀWZ + R as the sample estimates it, given W for all rows.

        None if W no longer changes fast, if the sample misjudges W's sum, or if its matrix is
        ill-conditioned. The caller then stops sampling.
        """
        last_curvature = self._last_curvature
        self._last_curvature = curvature
        total = curvature.sum()
        if last_curvature is not None:
            drift = (curvature - last_curvature).abs_().sum()
            if not drift > _FAST_DRIFT * total:
                return None
        weights = curvature[self._rows] * (len(curvature) / len(self._rows))
        if not _agree(weights.sum(), total):
            return None
        matrix = self._design.gram(weights, torch.float32)
        matrix.diagonal().add_(model.ridge)
        factor = cholesky(matrix)
        if factor is None or not _is_well_conditioned(matrix, factor):
            return None
        return factor


def _agree(estimate: Tensor, truth: Tensor) -> bool:
    return bool(((estimate - truth).abs() <= _MAX_SAMPLING_ERROR * truth).all())
