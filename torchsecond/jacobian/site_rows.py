"""Gets the gradients at a segment's sites, and arranges a site's rows by sample.

These are steps 1 and 2 of `jacobian.assembly`. The terms are those of `jacobian.layout`.

Take 100 samples with 2 outputs, which pass 5 times through one layer of width 3, as in a
recurrence. The layer's weight then has 5 sites, of 100 rows each.

1. There are 2 colours, and a backward pass for each gives every site a gradient of (2, 100, 3):
   (colours, rows, width).
2. The sites' rows are laid end to end, as (2, 500, 3). The table `Use.owned_rows` lists the 5 rows
   of each sample, which are its *positions*. Indexing by it gives (100, 2, 5, 3):
   (samples, outputs, positions, width).

The layer's inputs are arranged by the same table. They are the same in every pass, so they have 1
in place of `outputs`.

Where samples share a row, as a difference between neighbouring samples does, the residuals cannot
be grouped. Each then counts as a sample with one output, and `Segment.outputs` is 1 although there
are several colours. The table then indexes all the rows of colour 0, followed by all those of
colour 1, and so on.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsecond.graph.pullback import Pullback
from torchsecond.graph.sites import Site
from torchsecond.graph.terms import Terms
from torchsecond.jacobian.layout import Segment, Use, Weight
from torchsecond.jacobian.products import AutogradJacobian


def gradients_by_sample(
    autograd: AutogradJacobian,
    segment: Segment,
    uses: dict[Weight, Use],
    seeds: Tensor,
    may_batch: bool,
) -> Iterator[tuple[Weight, Use, Tensor]]:
    """Each weight and its use, with its sites' gradients as (samples, outputs, positions, width).

    Args:
        uses: those of the segment's uses whose gradients are wanted.
        seeds: (colours, the segment's residuals), with a row for each backward pass.
        may_batch: whether several passes may run at once, through vmap.
    """
    dtype = autograd.point.x.dtype
    sites = [site for use in uses.values() for site in use.sites]
    at_sites = _backward_passes(autograd, segment, sites, seeds, may_batch)
    for weight, use in uses.items():
        rows = [site.gradient_rows(autograd.graph, at_sites[site]).to(dtype) for site in use.sites]
        if segment.outputs < segment.colours:
            # Each residual is a sample: (colours, rows, width) becomes (1, colours·rows, width).
            rows = [concatenate(rows, 1).flatten(0, 1)[None]]
        yield weight, use, _by_sample(rows, use)


def _backward_passes(
    autograd: AutogradJacobian, segment: Segment, sites: list[Site], seeds: Tensor, may_batch: bool
) -> dict[Site, Tensor]:
    """The gradient at each site for each seed, as (colours, *shape at the site)."""
    # A weight and its bias have the same edge, and get the same tensor.
    site_edges = {site: site.gradient_edge(autograd.graph) for site in sites}
    edges = list(dict.fromkeys(site_edges.values()))
    terms = Terms(autograd.terms.terms[segment.terms])
    backward = Pullback(terms.edges, edges, may_batch)
    passes_per_batch = autograd.passes_per_batch if segment.colours > 1 else 1
    # Each batch of passes gives a gradient for each edge. An edge's gradients are then joined.
    batches = [backward(terms.pull(batch)) for batch in seeds.split(passes_per_batch)]
    at_edges = {
        edge: concatenate([gradient.to_dense() for gradient in gradients], 0)
        for edge, gradients in zip(edges, zip(*batches))
    }
    return {site: at_edges[edge] for site, edge in site_edges.items()}


def values_by_sample(parts: list[Tensor], segment: Segment, use: Use) -> Tensor:
    """Arrange rows that are the same in every colour's pass, as a layer's inputs are.

    Args:
        parts: (rows, width) for each site of the use.

    Returns:
        (samples, 1, positions, width).
    """
    # If each residual is a sample, the table lists the rows once for each colour. Otherwise once.
    copies = segment.colours // segment.outputs
    return _by_sample([part[None] for part in parts] * copies, use)


def _by_sample(parts: list[Tensor], use: Use) -> Tensor:
    """Arrange the sites' rows by the sample that they belong to.

    Args:
        parts: the rows, in pieces of (outputs, rows, width) that are to go end to end.

    Returns:
        (samples, outputs, positions, width), with zeros where a sample has fewer positions.
    """
    if isinstance(use.owned_rows, slice):
        rows = concatenate(parts, 1)[:, use.owned_rows]
    else:
        # The table fills a sample's spare positions with the index one past the last row.
        outputs, _, width = parts[0].shape
        padding = parts[0].new_zeros(outputs, 1, width)
        rows = torch.cat([*parts, padding], 1).index_select(1, use.owned_rows)
    return rows.unflatten(1, (-1, use.positions)).transpose(0, 1)


def concatenate(parts: list[Tensor], dim: int) -> Tensor:
    """As `torch.cat`, but a single part is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
