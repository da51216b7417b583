"""The record of how to build J from a few backward passes. It holds no values and no nodes.

- A *weight* is a tensor that is computed from the parameters alone, and a *site* is an operation
  at which one meets the data. There the weight's gradient is a sum over the site's rows; see
  `graph.sites`.
- A residual is an *owner* of a site's row if it depends on that row.
- A *colour* is a set of residuals of which no two own the same row, so that one backward pass
  serves them all. With p colours, residual i of a segment has the colour i mod p.
- A *segment* is a run of consecutive residuals that are coloured together.

For a net with 3 outputs on a batch of 100 samples, there is one segment of 300 residuals, with 3
colours. Each layer is a site with 100 rows, and row n is owned by the 3 residuals of sample n.

`jacobian.layout_search` finds a layout once, and it serves for as long as J passes its check.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.sites import Site


class Weight(NamedTuple):
    """A weight, and the way in which its gradient factors. Sites that agree in both share one."""

    node_index: int
    output_index: int
    is_indexed: bool
    """Whether it is the tensor of an `Entries` site."""
    matrices: int
    """How many matrices it consists of."""
    inputs_first: bool
    """Whether each matrix is (layer's inputs, layer's outputs), and not the transpose of that."""
    gradient_width: int
    """The width of a row of the gradient at its sites."""

    def edge(self, graph: Graph) -> GradientEdge:
        return GradientEdge(graph.order[self.node_index], self.output_index)


class Use(NamedTuple):
    """The sites of one weight, and which of their rows each sample of one segment owns."""

    sites: list[Site]
    owned_rows: Tensor | slice
    """A flattened table of (samples, positions), which indexes the sites' rows laid end to end. It
    is padded with the index one past the last row. A slice stands for consecutive indices."""
    positions: int
    """The most rows that any sample owns."""


class Segment(NamedTuple):
    """Consecutive terms of the loss, whose residuals are coloured together."""

    terms: slice
    rows: slice
    """Its rows of J."""
    colours: int
    outputs: int
    """The residuals per sample. It equals `colours` if the residuals fall into consecutive groups
    of that many, such that no row is owned by two groups. Otherwise it is 1: each residual counts
    as a sample, and the sites' rows are listed once for each colour."""
    uses: dict[Weight, Use]

    @property
    def samples(self) -> int:
        return (self.rows.stop - self.rows.start) // self.outputs


@dataclass
class Layout:
    """How to build the J of one structure of graph.

    Attributes:
        without_sites: the parameters that no sites serve, by index, each with the operation to
            name in a warning, or "" if no sites were sought. Their columns take a pass for each
            column or for each row of J.
        site_shapes: the shape of the gradient at each site.
        indexing_colours: the number of colours that `jacobian.indexing` needs.
        may_batch: whether several passes may run at once, through vmap.
        may_use_forward: whether columns may come from double backward.
        is_verified: whether a J from this layout has agreed with autograd.
    """

    segments: list[Segment]
    without_sites: dict[int, str]
    site_shapes: dict[Site, Sequence[int]] = field(default_factory=dict)
    indexing_colours: int = 1
    may_batch: bool = True
    may_use_forward: bool = True
    is_verified: bool = False

    def fits(self, graph: Graph) -> bool:
        """Whether another graph of the same structure also has the same shapes at the sites."""
        return all(
            nodes.shape(site.gradient_edge(graph)) == shape
            for site, shape in self.site_shapes.items()
        )


def layout_without_sites(graph: Graph, rows: int) -> Layout:
    """The layout in which all of J comes from a pass for each column or for each row."""
    segment = Segment(terms=slice(None), rows=slice(0, rows), colours=1, outputs=1, uses={})
    return Layout([segment], without_sites=dict.fromkeys(graph.leaves.values(), ""))
