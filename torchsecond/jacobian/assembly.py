"""Builds the stored Jacobian that a layout describes.

The terms are those of `jacobian.layout`. A *site* is an operation at which a weight meets the
data. A *segment* is a run of residuals, divided into *colours*: sets of residuals of which no two
depend on the same row of a site. A *use* is the sites of one weight within a segment. A sample
has an *output* for each colour; or, where rows are shared between samples, each residual counts as
a sample with one output. A sample's *positions* are the rows of a use that it owns.

For each segment:

1. Make one backward pass for each colour, with a seed of 1 on its residuals, as far as the sites.
2. Arrange each site's gradient rows, and the layer's inputs, by the sample that they belong to.
3. Give each parameter its form:

    The parameter is                        Its columns of J are held as
    itself the weight of its sites          those two arrays, as `Factors`
    indexed                                 `SparseRows`, or dense columns if J is small
    inside the formula of a weight          dense columns, from `jacobian.chain_rule`
    served by no site                       dense columns, from a pass for each column or row
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.pullback import Pullback
from torchsecond.graph.sites import Site
from torchsecond.graph.terms import Terms
from torchsecond.jacobian.chain_rule import add_parameter_columns
from torchsecond.jacobian.columns import Columns
from torchsecond.jacobian.factors import Factors, joined
from torchsecond.jacobian.indexing import EntryDerivatives, Indexing
from torchsecond.jacobian.layout import Layout, Segment, Use, Weight
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.sparse import SparseRows
from torchsecond.jacobian.stored import StoredJacobian


class _WeightBlock(NamedTuple):
    """Some rows' Jacobian in a weight, which has yet to become dense columns of the parameters."""

    rows: slice
    weight: Weight
    factors: Factors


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
        those sites must also see it as a matrix of the same shape, which its left width decides.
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
        return sum(self._parameters.sizes[index] for index in self._layout.without_sites)

    def build(self, by_rows: bool) -> StoredJacobian:
        """J. With `by_rows`, the parameters without sites take a pass per row, not per column."""
        self._autograd.objective.move_to(self._autograd.point)
        factors: list[dict[int, Factors]] = []
        sparse: list[SparseRows] = []
        weight_blocks: list[_WeightBlock] = []
        for segment in self._layout.segments:
            by_parameter: dict[int, list[Factors]] = {}
            for weight, use, gradients in self._gradients(segment):
                if weight.is_indexed:
                    sparse.append(self._sparse_rows(segment, use, gradients))
                    continue
                weight_factors = self._factors(segment, weight, use, gradients)
                # A weight that is held as factors serves just one parameter: itself.
                index = self._served[weight][0]
                if index in self._factored:
                    by_parameter.setdefault(index, []).append(weight_factors)
                else:
                    weight_blocks.append(_WeightBlock(segment.rows, weight, weight_factors))
            factors.append({index: self._sum(index, uses) for index, uses in by_parameter.items()})

        kept_sparse = sparse if self._keep_sparse else []
        made_dense = [] if self._keep_sparse else sparse
        return StoredJacobian(
            self._x,
            offsets=self._parameters.offsets,
            shapes=[(segment.samples, segment.outputs) for segment in self._layout.segments],
            factors=factors,
            columns=self._dense_columns(weight_blocks, made_dense, by_rows),
            sparse=kept_sparse,
            path="sparse" if kept_sparse else self._dense_path(by_rows),
        )

    def _dense_path(self, by_rows: bool) -> str:
        """The name for `Result.curvature`, of a J without sparse rows."""
        if not self._layout.without_sites:
            return "layers"
        passes = "rows" if by_rows else "columns"
        return f"layers+{passes}" if self._served else passes

    def _gradients(self, segment: Segment) -> Iterator[tuple[Weight, Use, Tensor]]:
        """Each weight with its sites' gradient rows, as (samples, outputs, positions, width)."""
        uses = {weight: use for weight, use in segment.uses.items() if weight in self._served}
        if not uses:
            return
        sites = [site for use in uses.values() for site in use.sites]
        at_sites = self._backward_passes(segment, sites)
        for weight, use in uses.items():
            rows = [
                site.gradient_rows(self._graph, at_sites[site]).to(self._x.dtype)
                for site in use.sites
            ]
            if segment.outputs < segment.colours:
                # Each residual is a sample of its own, so the colours' rows go end to end.
                rows = [_cat(rows, 1).flatten(0, 1)[None]]
            yield weight, use, _by_sample(rows, use)

    def _backward_passes(self, segment: Segment, sites: list[Site]) -> dict[Site, Tensor]:
        """The gradient at each site for each colour, as (colours, *shape at the site)."""
        # A weight and its bias have the same edge, and get the same tensor.
        site_edges = {site: site.gradient_edge(self._graph) for site in sites}
        edges = list(dict.fromkeys(site_edges.values()))
        terms = Terms(self._autograd.terms.terms[segment.terms])
        backward = Pullback(terms.edges, edges, self._layout.may_batch)
        seeds = self._colour_indicators(segment.colours, terms.rows)
        passes_per_batch = self._autograd.passes_per_batch if segment.colours > 1 else 1
        batches = [backward(terms.pull(batch)) for batch in seeds.split(passes_per_batch)]
        at_edges = {
            edge: _cat([gradient.to_dense() for gradient in gradients], 0)
            for edge, gradients in zip(edges, zip(*batches))
        }
        return {site: at_edges[edge] for site, edge in site_edges.items()}

    def _colour_indicators(self, colours: int, rows: int) -> Tensor:
        """(colours, rows), with a one where the row's index modulo `colours` is that colour."""
        if colours == 1:
            return self._ones[None, :rows]
        repeats = (rows + colours - 1) // colours
        return self._x.new_ones(colours).diag().repeat(1, repeats)[:, :rows]

    @cached_property
    def _ones(self) -> Tensor:
        return self._x.new_ones(self._autograd.rows)

    def _factors(self, segment: Segment, weight: Weight, use: Use, gradients: Tensor) -> Factors:
        """Pair the layer's inputs with `gradients`, of (samples, outputs, positions, width)."""
        inputs = [site.inputs(self._graph) for site in use.sites]
        input_rows = [rows.to(self._x.dtype) for rows in inputs if rows is not None]
        if not input_rows:
            # The inputs of a broadcast weight are all 1, so its positions can be summed at once.
            if use.positions != 1:
                gradients = gradients.sum(2, keepdim=True)
            return Factors(gradients, self._ones[: len(gradients), None, None, None])
        inputs_by_sample = _by_sample_for_all_colours(input_rows, segment, use)
        if weight.inputs_first:
            return Factors(inputs_by_sample, gradients)
        return Factors(gradients, inputs_by_sample)

    def _sum(self, index: int, uses: list[Factors]) -> Factors:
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
        derivatives = _by_sample_for_all_colours([entries.values], segment, use)
        columns = _by_sample_for_all_colours([entries.columns], segment, use)
        values = (gradients * derivatives).flatten(2).flatten(0, 1)
        columns = columns.expand(-1, segment.outputs, -1, -1).reshape(values.shape)
        if self._layout.without_sites:
            # Those parameters get their whole columns from passes, which include this share.
            from_passes = self._column_indices(sorted(self._layout.without_sites))
            values = values.masked_fill(torch.isin(columns, from_passes), 0)
        return SparseRows(segment.rows, values, columns, (self._autograd.rows, len(self._x)))

    def _column_indices(self, parameters: list[int]) -> Tensor:
        """The columns of J that belong to these parameter tensors."""
        offsets = self._parameters.offsets
        ranges = [
            torch.arange(offsets[index], offsets[index + 1], device=self._x.device)
            for index in parameters
        ]
        return _cat(ranges, 0)

    def _dense_columns(
        self, weight_blocks: list[_WeightBlock], sparse: list[SparseRows], by_rows: bool
    ) -> Columns | None:
        """The sum of the blocks, the sparse rows, and the columns of parameters without sites."""
        if not self._dense:
            return None
        indices = self._column_indices(self._dense)
        without_sites = sorted(self._layout.without_sites)
        from_passes = None
        if without_sites:
            from_passes = self._autograd.columns(
                self._column_indices(without_sites), by_rows, self._layout.may_batch
            )
            if without_sites == self._dense:
                return Columns(from_passes, indices, len(self._x))

        values = self._x.new_zeros(self._autograd.rows, len(indices))
        by_parameter = self._split_by_parameter(values, self._dense)
        for rows, weight, factors in weight_blocks:
            outs = {index: by_parameter[index][rows] for index in self._served[weight]}
            add_parameter_columns(self._graph, weight, factors, outs, self._layout.may_batch)
        for part in sparse:
            # A padding entry may name a column that is not among these. Its value is 0.
            places = torch.searchsorted(indices, part.columns).clamp_max_(len(indices) - 1)
            values[part.span].scatter_add_(1, places, part.values)
        if from_passes is not None:
            for index, columns in self._split_by_parameter(from_passes, without_sites).items():
                by_parameter[index].copy_(columns)
        return Columns(values, indices, len(self._x))

    def _split_by_parameter(self, columns: Tensor, parameters: list[int]) -> dict[int, Tensor]:
        sizes = [self._parameters.sizes[index] for index in parameters]
        return dict(zip(parameters, columns.split(sizes, 1)))


def _cat(parts: list[Tensor], dim: int) -> Tensor:
    """As `torch.cat`, but a single part is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _by_sample(parts: list[Tensor], use: Use) -> Tensor:
    """Arrange the sites' rows by the sample that they belong to.

    Args:
        parts: the rows, in pieces of (outputs, rows, width) that are to go end to end.

    Returns:
        (samples, outputs, positions, width), with zeros where a sample has fewer positions.
    """
    if isinstance(use.owned_rows, slice):
        rows = _cat(parts, 1)[:, use.owned_rows]
    else:
        outputs, _, width = parts[0].shape
        padding = parts[0].new_zeros(outputs, 1, width)
        rows = torch.cat([*parts, padding], 1).index_select(1, use.owned_rows)
    return rows.unflatten(1, (-1, use.positions)).transpose(0, 1)


def _by_sample_for_all_colours(parts: list[Tensor], segment: Segment, use: Use) -> Tensor:
    """As `_by_sample`, for pieces of (rows, width) that are the same in every colour's pass.

    The result has 1 in place of `outputs`. Where each residual is a sample of its own, the table in
    `use` lists the rows once for each colour, so they are repeated to match.
    """
    copies = segment.colours // segment.outputs
    return _by_sample([part[None] for part in parts] * copies, use)
