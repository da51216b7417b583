"""Builds the stored Jacobian that a layout describes, from one backward pass for each colour."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.pullback import Pullback
from torchsecond.graph.sites import Site
from torchsecond.graph.terms import Terms, apart
from torchsecond.jacobian.columns import Columns
from torchsecond.jacobian.factors import Factors, joined
from torchsecond.jacobian.indexing import Indexing
from torchsecond.jacobian.layout import Band, Layout, Use, Weight
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.sparse import SparseRows
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.blocks import block_entries
from torchsecond.objective.parameters import as_real

Indirect = tuple[Band, Weight, Factors]
"""The factors of a weight that is not simply a parameter."""

# Rows are pulled back through a weight's formula in blocks of this many entries, which stay in the cache.
_BLOCK_ENTRIES = 2**17


class Assembly:
    """Gives each parameter a form: factors where it is itself the weight, and else dense columns or sparse rows.

    Args:
        keep_sparse: leave indexed weights as sparse rows.
    """

    def __init__(self, exact: AutogradJacobian, layout: Layout, keep_sparse: bool) -> None:
        self._exact, self._layout, self._keep_sparse = exact, layout, keep_sparse
        self._graph, self._x, self._parameters = (
            exact.graph,
            exact.point.x,
            exact.objective.parameters,
        )
        self._beneath: dict[Weight, list[int]] = {}
        splits: dict[int, set[int | None]] = {}
        for weight in dict.fromkeys(weight for band in layout.bands for weight in band.uses):
            node = weight.edge(self._graph).node
            beneath = [
                index
                for index in self._graph.parameters_beneath([node])
                if index not in layout.general
            ]
            self._beneath |= {weight: beneath} if beneath else {}
            is_direct = (
                node in self._graph.leaves and weight.matrices == 1 and not weight.is_indexed
            )
            for index in beneath:
                left = (
                    self._parameters.sizes[index] // weight.width
                    if weight.inputs_first
                    else weight.width
                )
                splits.setdefault(index, set()).add(left if is_direct else None)
        self._factored = {
            index for index, lefts in splits.items() if len(lefts) == 1 and None not in lefts
        }
        filled = (
            beneath
            for weight, beneath in self._beneath.items()
            if not (keep_sparse and weight.is_indexed)
        )
        self._dense = sorted(set(layout.general).union(*filled) - self._factored)

    @property
    def entries(self) -> int:
        """About how many numbers J will hold."""
        total = self._exact.rows * sum(self._parameters.sizes[index] for index in self._dense)
        for band in self._layout.bands:
            for weight, use in band.uses.items():
                inputs = (
                    1 if weight.is_indexed else nodes.size(weight.edge(self._graph)) // weight.width
                )
                total += (
                    band.samples
                    * use.positions
                    * (band.outputs * weight.width + inputs * weight.matrices)
                )
        return total

    @property
    def general_size(self) -> int:
        return sum(self._parameters.sizes[index] for index in self._layout.general)

    def build(self, by_rows: bool) -> StoredJacobian:
        self._exact.objective.move_to(self._exact.point)
        bands, factors, sparse = self._layout.bands, [], []
        indirect: list[Indirect] = []
        for band in bands:
            found: dict[int, list[Factors]] = {}
            for weight, use, gradients in self._gradients(band):
                if weight.is_indexed:
                    sparse.append(self._sparse_rows(band, use, gradients))
                elif (index := self._beneath[weight][0]) in self._factored:
                    found.setdefault(index, []).append(self._factors(band, weight, use, gradients))
                else:
                    indirect.append((band, weight, self._factors(band, weight, use, gradients)))
            factors.append({index: self._joined(index, uses) for index, uses in found.items()})
        columns = self._columns(indirect, [] if self._keep_sparse else sparse, by_rows)
        ways = ["layers"] * bool(self._beneath) + ["rows" if by_rows else "columns"] * bool(
            self._layout.general
        )
        path = "sparse" if self._keep_sparse and sparse else "+".join(ways) or "layers"
        shapes = [(band.samples, band.outputs) for band in bands]
        offsets = self._parameters.offsets
        return StoredJacobian(
            self._x, offsets, shapes, factors, columns, sparse if self._keep_sparse else [], path
        )

    def _joined(self, index: int, uses: list[Factors]) -> Factors:
        """A convolution's patches repeat its input many times, so its rows are often smaller than its factors."""
        factors = joined(uses)
        is_filter = self._parameters.tensors[index].ndim > 2
        # A parameter's factors must have the same widths in every band.
        return factors.compacted() if is_filter and len(self._layout.bands) == 1 else factors

    def _gradients(self, band: Band) -> Iterator[tuple[Weight, Use, Tensor]]:
        """For each weight, the gradient's rows as (samples, outputs, positions, width)."""
        uses = {weight: use for weight, use in band.uses.items() if weight in self._beneath}
        edges = {
            nodes.key(edge := site.edge(self._graph)): edge
            for use in uses.values()
            for site in use.sites
        }
        if not edges:
            return
        terms = Terms(self._exact.terms.terms[band.terms])
        backward = Pullback(terms.edges, list(edges.values()), self._layout.batched)
        picks = self._rows_of_each_colour(band.colours, terms.rows)
        passes = [
            backward(terms.pull(part))
            for part in picks.split(self._exact.batch if len(picks) > 1 else 1)
        ]
        at = {
            key: _cat([part.to_dense() for part in parts], 0)
            for key, parts in zip(edges, zip(*passes))
        }  # type: ignore[union-attr]
        for weight, use in uses.items():
            rows = [
                site.rows(self._graph, at[nodes.key(site.edge(self._graph))]).to(self._x.dtype)
                for site in use.sites
            ]
            if band.outputs < band.colours:
                rows = [_cat(rows, 1).flatten(0, 1)[None]]
            yield weight, use, _by_sample(rows, use)

    def _rows_of_each_colour(self, colours: int, rows: int) -> Tensor:
        """(colours, rows), with a one where the row's index modulo the colours is that colour."""
        if colours == 1:
            return self._ones[None, :rows]
        repeats = -(-rows // colours)
        return self._x.new_ones(colours).diag().repeat(1, repeats)[:, :rows]

    @cached_property
    def _ones(self) -> Tensor:
        return self._x.new_ones(self._exact.rows)

    def _factors(self, band: Band, weight: Weight, use: Use, gradients: Tensor) -> Factors:
        inputs = [site.inputs(self._graph) for site in use.sites]
        if all(part is None for part in inputs):
            summed = gradients if use.positions == 1 else gradients.sum(2, keepdim=True)
            return Factors(summed, self._ones[: len(summed), None, None, None])
        gathered = self._alongside(
            band, use, [part.to(self._x.dtype) for part in inputs if part is not None]
        )
        return Factors(gathered, gradients) if weight.inputs_first else Factors(gradients, gathered)

    @staticmethod
    def _alongside(band: Band, use: Use, parts: list[Tensor]) -> Tensor:
        """Values that each row has whatever its colour, arranged as its gradients are."""
        return _by_sample([part[None] for part in parts] * (band.colours // band.outputs), use)

    @cached_property
    def _indexing(self) -> dict[Site, tuple[Tensor, Tensor]]:
        uses = (
            use
            for band in self._layout.bands
            for weight, use in band.uses.items()
            if weight.is_indexed
        )
        sites = list(dict.fromkeys(site for use in uses for site in use.sites))
        return Indexing(self._exact, sites).derivatives(self._layout.indexing_colours)

    def _sparse_rows(self, band: Band, use: Use, gradients: Tensor) -> SparseRows:
        slopes, columns = (
            self._alongside(band, use, [part]) for part in self._indexing[use.sites[0]]
        )
        values = (gradients * slopes).flatten(2).flatten(0, 1)
        columns = columns.expand(-1, band.outputs, -1, -1).reshape(values.shape)
        if self._layout.general:
            values = values.masked_fill(
                torch.isin(columns, self._indices(sorted(self._layout.general))), 0
            )
        return SparseRows(band.rows, values, columns, (self._exact.rows, len(self._x)))

    def _indices(self, parameters: list[int]) -> Tensor:
        offsets = self._parameters.offsets
        return _cat(
            [torch.arange(offsets[k], offsets[k + 1], device=self._x.device) for k in parameters], 0
        )

    def _columns(
        self, indirect: list[Indirect], sparse: list[SparseRows], by_rows: bool
    ) -> Columns | None:
        if not self._dense:
            return None
        indices, general = self._indices(self._dense), sorted(self._layout.general)
        passed = (
            self._exact.columns(self._indices(general), by_rows, self._layout.batched)
            if general
            else None
        )
        if passed is not None and general == self._dense:
            return Columns(passed, indices, len(self._x))
        values, sizes = self._x.new_zeros(self._exact.rows, len(indices)), self._parameters.sizes
        outs = dict(zip(self._dense, values.split([sizes[index] for index in self._dense], 1)))
        for band, weight, factors in indirect:
            self._add_pulled_back(
                weight, factors, {index: outs[index][band.rows] for index in self._beneath[weight]}
            )
        for rows in sparse:
            places = torch.searchsorted(indices, rows.columns).clamp_max_(len(indices) - 1)
            values[rows.span].scatter_add_(1, places, rows.values)
        for index, part in (
            zip(general, passed.split([sizes[k] for k in general], 1)) if passed is not None else ()
        ):
            outs[index].copy_(part)
        return Columns(values, indices, len(self._x))

    def _add_pulled_back(self, weight: Weight, factors: Factors, outs: dict[int, Tensor]) -> None:
        """Add to each parameter's columns, from the weight's: by a pass for each of its entries, or for each row."""
        edge, rows = weight.edge(self._graph), len(next(iter(outs.values())))
        size, outputs = nodes.size(edge), rows // len(factors.left)
        backward = Pullback(
            [edge], [self._parameters.tensors[index] for index in outs], self._layout.batched
        )

        def pulled(seeds: Tensor) -> list[Tensor]:
            parts = (
                [seeds]
                if edge.node in self._graph.leaves
                else backward(apart(seeds[:, None], [edge]))
            )
            return [as_real(part).reshape(len(seeds), -1).to(seeds) for part in parts]  # type: ignore[arg-type]

        is_small = edge.node not in self._graph.leaves and 4 * size < rows
        chain = pulled(self._x.new_ones(size).diag()) if is_small else []
        count = max(block_entries(_BLOCK_ENTRIES, self._x) // (size * outputs), 1)
        for start in range(0, len(factors.left), count):
            block = factors.of_samples(slice(start, start + count)).dense(weight.matrices)
            for out, part in zip(outs.values(), [block @ link for link in chain] or pulled(block)):
                out[start * outputs : start * outputs + len(block)] += part


def _cat(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _by_sample(parts: list[Tensor], use: Use) -> Tensor:
    """Rows given as pieces of (outputs, rows, width), as (samples, outputs, positions, width)."""
    if isinstance(use.slots, slice):
        rows = _cat(parts, 1)[:, use.slots]
    else:
        padding = parts[0].new_zeros(len(parts[0]), 1, parts[0].shape[2])
        rows = torch.cat([*parts, padding], 1).index_select(1, use.slots)
    return rows.unflatten(1, (-1, use.positions)).transpose(0, 1)
