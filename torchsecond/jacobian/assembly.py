"""Builds the stored Jacobian that a layout describes.

The terms are those of `jacobian.layout`. A *weight* is a tensor that is computed from the
parameters alone, and a *site* is an operation at which it meets the data. A weight *serves* the
parameters that get their columns of J from it. A *segment* is a run of residuals, divided into
*colours*: sets of residuals of which no two depend on the same row of a site. A *use* is the sites
of one weight within a segment, and a sample's *positions* are the rows there that belong to it.

For each segment:

1. Make one backward pass for each colour, with a seed of 1 on its residuals, as far as the sites.
2. Arrange each site's gradient rows, and the layer's inputs, by the sample that they belong to.
   `jacobian.site_rows` makes these two steps, and has an example with shapes.
3. Give each parameter p its form:

    The parameter is                  As in          Its columns of J are held as
    itself the weight of its sites    x @ p          those two arrays, as `Factors`
    indexed                           p[indices]     `SparseRows`, or dense columns if J is small
    inside the formula of a weight    x @ p.exp()    dense columns (`jacobian.dense_columns`)
    served by no site                                dense columns (the same)
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.sites import Site
from torchsecond.jacobian.dense_columns import WeightBlock, column_indices, dense_columns
from torchsecond.jacobian.factors import Factors, joined
from torchsecond.jacobian.indexing import EntryDerivatives, Indexing
from torchsecond.jacobian.layout import Layout, Segment, Use, Weight
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.site_rows import gradients_by_sample, values_by_sample
from torchsecond.jacobian.sparse import SparseRows
from torchsecond.jacobian.stored import StoredJacobian


class Assembly:
    """Plans the form of each parameter, so that the cost is known before `build` is called.

    Args:
        keep_sparse: hold indexed parameters as sparse rows, and not as dense columns.
    """

    def __init__(self, autograd: AutogradJacobian, layout: Layout, keep_sparse: bool) -> None:
        self._autograd = autograd
        self._layout = layout
        self._keep_sparse = keep_sparse
        self._graph = autograd.graph
        self._x = autograd.point.x
        self._parameters = autograd.objective.parameters

        # For each weight, the indices of the parameters that get their columns from it.
        self._served: dict[Weight, list[int]] = {}
        weights = dict.fromkeys(weight for segment in layout.segments for weight in segment.uses)
        for weight in weights:
            beneath = self._graph.parameters_beneath([self._graph.order[weight.node_index]])
            served = [index for index in beneath if index not in layout.without_sites]
            if served:
                self._served[weight] = served

        # The indices of the parameters that are held as `Factors`, and then of the dense ones.
        self._factored = self._parameters_with_factors()
        dense = set(layout.without_sites)
        for weight, served in self._served.items():
            if not (keep_sparse and weight.is_indexed):
                dense.update(served)
        self._dense = sorted(dense - self._factored)

    def _parameters_with_factors(self) -> set[int]:
        """The indices of the parameters whose columns can be held as `Factors`.

        Such a parameter is itself the weight at all its sites, as one matrix and not indexed. All
        those sites must also see it as a matrix of the same shape. Its size is fixed, so it is
        enough to compare that matrix's number of rows, which is the width of the left factor.
        """
        left_widths: dict[int, set[int]] = {}
        excluded: set[int] = set()
        for weight, served in self._served.items():
            is_parameter = self._graph.order[weight.node_index] in self._graph.leaves
            if not is_parameter or weight.matrices != 1 or weight.is_indexed:
                excluded.update(served)
                continue
            (index,) = served
            left_width = weight.gradient_width
            if weight.inputs_first:
                left_width = self._parameters.sizes[index] // weight.gradient_width
            left_widths.setdefault(index, set()).add(left_width)
        return {index for index, widths in left_widths.items() if len(widths) == 1} - excluded

    @property
    def entries(self) -> int:
        """About how many numbers J will hold."""
        total = self._autograd.rows * sum(self._parameters.sizes[index] for index in self._dense)
        for segment in self._layout.segments:
            for weight, use in segment.uses.items():
                input_width = 1
                if not weight.is_indexed:
                    input_width = nodes.size(weight.edge(self._graph)) // weight.gradient_width
                # A position has a row of the gradient for each output, and one row of the inputs.
                gradient_entries = segment.outputs * weight.gradient_width
                input_entries = input_width * weight.matrices
                total += segment.samples * use.positions * (gradient_entries + input_entries)
        return total

    @property
    def columns_without_sites(self) -> int:
        """How many columns of J must come from a pass for each column or for each row."""
        return sum(self._parameters.sizes[index] for index in self._layout.without_sites)

    def build(self, by_rows: bool) -> StoredJacobian:
        """J. With `by_rows`, the parameters without sites take a pass per row, not per column."""
        self._autograd.objective.move_to(self._autograd.point)
        factors: list[dict[int, Factors]] = []
        sparse: list[SparseRows] = []
        weight_blocks: list[WeightBlock] = []
        for segment in self._layout.segments:
            factors.append(self._read_segment(segment, sparse, weight_blocks))

        kept_sparse = sparse if self._keep_sparse else []
        made_dense = [] if self._keep_sparse else sparse
        columns = dense_columns(
            self._autograd, self._layout, self._dense, weight_blocks, made_dense, by_rows
        )
        return StoredJacobian(
            self._x,
            offsets=self._parameters.offsets,
            shapes=[(segment.samples, segment.outputs) for segment in self._layout.segments],
            factors=factors,
            columns=columns,
            sparse=kept_sparse,
            path="sparse" if kept_sparse else self._dense_path(by_rows),
        )

    def _read_segment(
        self, segment: Segment, sparse: list[SparseRows], weight_blocks: list[WeightBlock]
    ) -> dict[int, Factors]:
        """Steps 1 to 3. Returns the segment's factors, by the index of their parameter.

        The blocks of indexed weights are appended to `sparse`, and those of the other weights that
        are not held as factors to `weight_blocks`.
        """
        uses = {weight: use for weight, use in segment.uses.items() if weight in self._served}
        if not uses:
            return {}
        seeds = self._colour_indicators(segment.colours, segment.rows.stop - segment.rows.start)
        by_parameter: dict[int, list[Factors]] = {}
        for weight, use, gradients in gradients_by_sample(
            self._autograd, segment, uses, seeds, self._layout.may_batch
        ):
            if weight.is_indexed:
                sparse.append(self._sparse_rows(segment, use, gradients))
                continue
            factors = self._factors(segment, weight, use, gradients)
            served = self._served[weight]
            # A weight that is held as factors serves just one parameter: itself.
            if served[0] in self._factored:
                by_parameter.setdefault(served[0], []).append(factors)
            else:
                weight_blocks.append(WeightBlock(segment.rows, weight, factors, served))
        return {index: self._join_uses(index, parts) for index, parts in by_parameter.items()}

    def _dense_path(self, by_rows: bool) -> str:
        """The name for `Result.curvature`, of a J without sparse rows."""
        if not self._layout.without_sites:
            return "layers"
        passes = "rows" if by_rows else "columns"
        return f"layers+{passes}" if self._served else passes

    def _colour_indicators(self, colours: int, rows: int) -> Tensor:
        """(colours, rows), with a one where the row's index modulo `colours` is that colour."""
        if colours == 1:
            return self._ones[None, :rows]
        repeats = (rows + colours - 1) // colours
        return self._x.new_ones(colours).diag().repeat(1, repeats)[:, :rows]

    @cached_property
    def _ones(self) -> Tensor:
        """A one for each row of J. Seeds and the inputs of biases are views of it."""
        return self._x.new_ones(self._autograd.rows)

    def _factors(self, segment: Segment, weight: Weight, use: Use, gradients: Tensor) -> Factors:
        """Pair the layer's inputs with `gradients`, of (samples, outputs, positions, width)."""
        inputs = [site.inputs(self._graph) for site in use.sites]
        input_rows = [rows.to(self._x.dtype) for rows in inputs if rows is not None]
        if not input_rows:
            # A broadcast weight, such as a bias, has inputs of 1. So its positions can be summed.
            if use.positions != 1:
                gradients = gradients.sum(2, keepdim=True)
            return Factors(gradients, self._ones[: len(gradients), None, None, None])
        inputs_by_sample = values_by_sample(input_rows, segment, use)
        if weight.inputs_first:
            return Factors(inputs_by_sample, gradients)
        return Factors(gradients, inputs_by_sample)

    def _join_uses(self, index: int, uses: list[Factors]) -> Factors:
        """One parameter's factors in a segment, from those of all its uses there."""
        factors = joined(uses)
        # A convolution's patches repeat its input many times, so its rows are often smaller than
        # its factors. But a parameter's factors must have the same widths in every segment.
        is_filter = self._parameters.tensors[index].ndim > 2
        if is_filter and len(self._layout.segments) == 1:
            return factors.compacted()
        return factors

    @cached_property
    def _entry_derivatives(self) -> dict[Site, EntryDerivatives]:
        """For each indexed site, the derivatives of its entries in the parameters."""
        sites: list[Site] = []
        for segment in self._layout.segments:
            for weight, use in segment.uses.items():
                if weight.is_indexed:
                    sites += use.sites
        indexing = Indexing(self._autograd, list(dict.fromkeys(sites)))
        return indexing.derivatives(self._layout.indexing_colours)

    def _sparse_rows(self, segment: Segment, use: Use, gradients: Tensor) -> SparseRows:
        """The gradient in each indexed entry, times that entry's derivatives in the parameters.

        Args:
            gradients: (samples, outputs, positions, 1), with a position for each indexed entry that
                a sample depends on.
        """
        # An indexed weight is the output of its site, so it has only that one.
        entries = self._entry_derivatives[use.sites[0]]
        # Both are (samples, 1, positions, parameters per entry).
        derivatives = values_by_sample([entries.values], segment, use)
        columns = values_by_sample([entries.columns], segment, use)
        # Both become (residuals, positions · parameters per entry).
        values = (gradients * derivatives).flatten(2).flatten(0, 1)
        columns = columns.expand(-1, segment.outputs, -1, -1).reshape(values.shape)
        if self._layout.without_sites:
            # Those parameters get their whole columns from passes, which include this share.
            from_passes = column_indices(self._parameters, sorted(self._layout.without_sites))
            values = values.masked_fill(torch.isin(columns, from_passes), 0)
        return SparseRows(segment.rows, values, columns, (self._autograd.rows, len(self._x)))
