"""Builds the part of a stored J that is held as dense columns, for `jacobian.assembly`.

A parameter's dense columns come in one of two ways:

- If sites serve it, they are a sum over the weights that are computed from it. A weight's block of
  J is carried back to the parameter by `jacobian.chain_rule`, or scattered if it is sparse.
- Otherwise they come whole from autograd, by a pass for each column or for each row.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.jacobian.chain_rule import add_parameter_columns
from torchsecond.jacobian.columns import Columns
from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.layout import Layout, Weight
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.site_rows import concatenate
from torchsecond.jacobian.sparse import SparseRows
from torchsecond.objective.parameters import FlatParameters


class WeightBlock(NamedTuple):
    """The derivatives of some residuals in a weight, which have yet to become columns of J."""

    rows: slice
    """The residuals' rows of J."""
    weight: Weight
    factors: Factors
    served: list[int]
    """The indices of the parameters that get their columns from this weight."""


def dense_columns(
    autograd: AutogradJacobian,
    layout: Layout,
    dense: list[int],
    weight_blocks: list[WeightBlock],
    sparse: list[SparseRows],
    by_rows: bool,
) -> Columns | None:
    """The columns of the parameters `dense`, or None if there are no such parameters.

    Args:
        dense: indices of parameters, in ascending order. They include all those without sites.
        weight_blocks: blocks to add to the columns.
        sparse: sparse rows to add to the columns.
        by_rows: the parameters without sites take a pass for each row, and not for each column.
    """
    if not dense:
        return None
    x = autograd.point.x
    parameters = autograd.objective.parameters
    indices = column_indices(parameters, dense)
    without_sites = sorted(layout.without_sites)
    from_passes = None
    if without_sites:
        from_passes = autograd.columns(
            column_indices(parameters, without_sites), by_rows, layout.may_batch
        )
        if without_sites == dense:
            return Columns(from_passes, indices, len(x))

    values = x.new_zeros(autograd.rows, len(indices))
    views = _split_by_parameter(values, parameters, dense)
    for block in weight_blocks:
        targets = {index: views[index][block.rows] for index in block.served}
        add_parameter_columns(
            autograd.graph, block.weight, block.factors, targets, layout.may_batch
        )
    for part in sparse:
        # Turn columns of J into columns of `values`. A padding entry may name a column that is not
        # among these, and the clamp keeps it in range. Its value is 0, so it adds nothing.
        places = torch.searchsorted(indices, part.columns).clamp_max_(len(indices) - 1)
        values[part.span].scatter_add_(1, places, part.values)
    if from_passes is not None:
        for index, columns in _split_by_parameter(from_passes, parameters, without_sites).items():
            views[index].copy_(columns)
    return Columns(values, indices, len(x))


def column_indices(parameters: FlatParameters, chosen: list[int]) -> Tensor:
    """The indices of the columns of J that belong to the parameters with the indices `chosen`."""
    offsets = parameters.offsets
    ranges = [
        torch.arange(offsets[index], offsets[index + 1], device=parameters.device)
        for index in chosen
    ]
    return concatenate(ranges, 0)


def _split_by_parameter(
    columns: Tensor, parameters: FlatParameters, chosen: list[int]
) -> dict[int, Tensor]:
    """A view for each parameter, of a matrix that holds just the columns of those `chosen`."""
    sizes = [parameters.sizes[index] for index in chosen]
    return dict(zip(chosen, columns.split(sizes, 1)))
