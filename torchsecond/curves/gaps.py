"""Finds the points that are masked or NaN, and leaves them out or refuses them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.curves.arrays import is_masked
from torchsecond.curves.xdata import X, tensors_of


class NanPolicy(NamedTuple):
    """The two arguments of `curve_fit` that decide what becomes of NaN and infinity."""

    nan_policy: str | None
    check_finite: bool | None

    def gaps_in(self, name: str, given: object, values: Tensor, is_common: bool) -> Tensor | None:
        """The entries of `values` to leave out, or None if there are none.

        Args:
            given: the argument as the user gave it. Its masked entries are NaN in `values`.
            is_common: whether a fault in it would spoil every fit, and not just one of a batch.
        """
        is_checked = is_common if self.check_finite is None else self.check_finite
        refuses_nan = self.nan_policy == "raise" or (self.nan_policy is None and is_checked)
        # An infinite sigma is a weight of zero.
        if is_checked and name != "sigma" and values.isinf().any():
            remedy = 'Make those points NaN, and pass nan_policy="omit"'
            raise ValueError(f"{name} holds infinity. {remedy}.")

        masked_parts = _masked_parts(given)
        if self.nan_policy != "omit" and not refuses_nan and not masked_parts:
            return None
        is_nan = values.isnan()
        if not is_nan.any():
            return None
        if self.nan_policy == "omit":
            return is_nan
        # A masked point is always left out, but a NaN that no mask covers is refused.
        if masked_parts and not any(np.isnan(part.compressed()).any() for part in masked_parts):
            return is_nan
        raise ValueError(f'{name} holds NaN. Pass nan_policy="omit" to leave those points out.')


def used_part_of_table(table: X, has_own_x: bool, curve: Tensor, points: int) -> Tensor | None:
    """The table's columns of numbers as (K, M), or with `has_own_x` as (fits, K, M).

    A shared table may have columns that f does not use. So its entries count as zero wherever
    `curve`, which holds f's values at the start, is finite.
    """
    shape_length = 2 if has_own_x else 1
    columns = [
        column.detach()
        for column in tensors_of(table)
        if column.ndim == shape_length and column.shape[-1] == points and column.is_floating_point()
    ]
    if not columns:
        return None
    stacked = torch.stack(columns, -2)
    return stacked if has_own_x else stacked.masked_fill(curve.isfinite(), 0)


def points_with_gaps(gaps_in_x: Tensor, has_own_x: bool, points: int) -> Tensor:
    """(fits, M) or (1, M): the points at which any variable of xdata is missing."""
    by_fit = gaps_in_x if has_own_x else gaps_in_x[None]
    if by_fit.shape[-1] == points:
        return by_fit.reshape(len(by_fit), -1, points).any(1)
    if by_fit.ndim > 1 and by_fit.shape[1] == points:
        return by_fit.reshape(len(by_fit), points, -1).any(2)
    raise ValueError(
        f"xdata has missing entries, but its shape {tuple(gaps_in_x.shape)} does not say to which "
        f"of the {points} points they belong. Fill them, or remove those points.",
    )


def _masked_parts(given: object) -> list[np.ma.MaskedArray]:
    parts = given.values() if isinstance(given, Mapping) else [given]
    return [np.ma.asarray(part) for part in parts if is_masked(part)]
