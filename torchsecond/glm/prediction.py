"""New rows with their offset, and intervals for what is predicted there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.glm.inference import Covariance
from torchsecond.linalg.arrays import shared
from torchsecond.linalg.blocks import block_entries
from torchsecond.losses.likelihood import Likelihood
from torchsecond.tables.arrays import dense_rows
from torchsecond.tables.caller import warn_caller
from torchsecond.tables.frames import warn_if_indices_differ
from torchsecond.tables.new_rows import Schema
from torchsecond.tables.vectors import read_vector, require

# Standard errors are computed for as many rows at a time as have this many entries.
_BLOCK_ENTRIES = 2**20
# These links have a pole or a turning point at η = 0, so only one side of it has a meaning.
_LINKS_THAT_BREAK_AT_ZERO = ("inverse", "inverse_squared", "sqrt")


class Rows(NamedTuple):
    """What a prediction is made for."""

    matrix: Tensor
    """(rows, columns), dense or CSR."""
    offset: Tensor | float

    def predictor(self, coef: Tensor, intercept: float) -> Tensor:
        """η as (rows,), on the device of the rows."""
        return self.matrix @ coef.to(self.matrix) + intercept + self.offset

    def predictors(self, coef: Tensor, intercepts: Tensor) -> Tensor:
        """η as (k, rows), for k models with coefficients (k, columns) and intercepts (k,)."""
        products = self.matrix @ coef.to(self.matrix).mT
        return (products + intercepts.to(products)).mT + self.offset


def read_rows(schema: Schema, X: object, offset: object, had_offset: bool) -> Rows:
    """The user's new rows and their offset. `had_offset` says whether the fit had one."""
    if offset is None and had_offset:
        warn_caller(
            "The fit had an offset, but the prediction was given none. Pass offset=, or offset=0 "
            "for a unit rate."
        )
    warn_if_indices_differ({"X": X, "offset": offset})
    matrix = schema.read(X)
    return Rows(matrix, read_offset(offset, matrix, schema.allows_missing))


def read_offset(offset: object, matrix: Tensor, allows_missing: bool) -> Tensor | float:
    """One for each row of the matrix, on its device."""
    if offset is None:
        return 0.0
    values = read_vector(offset, "offset", len(matrix))
    if not allows_missing:
        require(~np.isnan(values), values, "offset", "a number", "Drop that row or fill it in")
    return shared(values).to(matrix.device)


def predictor_errors(covariance: Covariance, matrix: Tensor, kept: list[int]) -> Tensor:
    """The standard error of each row's η. `kept` lists the columns that the covariance has."""
    height = max(block_entries(_BLOCK_ENTRIES, covariance.root) // (matrix.shape[1] + 1), 1)
    errors = [covariance.root.new_zeros(0)]
    for start in range(0, len(matrix), height):
        block = dense_rows(matrix, start, start + height).to(covariance.root.device)
        with_intercept = torch.nn.functional.pad(block[:, kept], (0, 1), value=1.0)
        errors.append(covariance.errors(with_intercept))
    return torch.cat(errors).to(matrix.device)


def mean_interval(likelihood: Likelihood, eta: Tensor, reach: Tensor) -> Tensor:
    """η ± reach through the link, as (rows, 2) with the lower end first."""
    ends = torch.stack([eta - reach, eta + reach], 1)
    if likelihood.link_name in _LINKS_THAT_BREAK_AT_ZERO:
        # An end that has crossed zero is moved back to zero, with the sign of η.
        centre = eta[:, None]
        ends = torch.where(ends * centre < 0, torch.zeros_like(ends).copysign(centre), ends)
    return likelihood.link.inverse(ends).sort(1).values


def observation_interval(
    likelihood: Likelihood,
    eta: Tensor,
    errors: Tensor,
    noise_variance: Tensor | float,
    critical: float,
) -> Tensor:
    """For a new Gaussian response, as (rows, 2). The link is taken as linear over η's error.

    Args:
        errors: the standard errors of η, (rows,).
        noise_variance: that of a response about its mean, for each row or for all.
        critical: how many standard errors the interval reaches to each side.
    """
    mu, rate = likelihood.mean_and_rate(eta)
    reach = critical * ((rate * errors).square() + noise_variance).sqrt()
    return torch.stack([mu - reach, mu + reach], 1)
