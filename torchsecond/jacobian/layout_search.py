"""Finds a layout, by probing the graph with backward passes.

The terms are those of `jacobian.layout`. A *site* is an operation at which a weight meets the
data. A residual is an *owner* of each of a site's rows that it depends on. A *colour* is a set of
residuals that own no row in common, and a *segment* is a run of residuals coloured together.

1. Find the lowest sites above the parameters (`graph.site_search`).
2. Reject any site whose rows have too many owners. It lies within the formula of a weight, or
   beneath an operation that mixes the samples.
3. Reject any indexed site whose entries depend on too many parameters (`jacobian.indexing`).
4. Colour each segment (`graph.owners`), and reject any site that prevents it.
5. If a site was rejected, go back to 1, which now finds the sites above it.
6. For each weight, tabulate the rows that each sample owns.
"""

import math
from itertools import accumulate

import torch
from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node
from torchsecond.graph.owners import Prober
from torchsecond.graph.pullback import Pullback
from torchsecond.graph.site_search import find_sites, unknown_operation, weight_behind_views
from torchsecond.graph.sites import Product, Site
from torchsecond.graph.terms import MIN_SEPARATE_ENTRIES, Terms
from torchsecond.jacobian.indexing import Indexing
from torchsecond.jacobian.layout import Layout, Segment, Use, Weight
from torchsecond.jacobian.products import AutogradJacobian

# Upper bound on the share of all residuals that may own one row of a site. Each owner needs a
# colour, and so a pass. Beyond this, little would be saved over a pass for each residual.
_MAX_OWNER_SHARE = 0.25
# Upper bound on the rejected sites along one path. Each level costs the search a round, and an
# unbatched recurrence would have every level rejected.
_MAX_REJECTED_LEVELS = 12


def find_layout(autograd: AutogradJacobian) -> Layout:
    """Run steps 1 to 6. Parameters that no site serves are listed in `Layout.without_sites`."""
    graph = autograd.graph
    extents = _segment_extents(autograd.terms.sizes)
    rejected: set[Site] = set()
    abandoned_parameters: dict[int, str] = {}
    while True:
        search = find_sites(graph, autograd.terms.edges, rejected, abandoned_parameters)
        surveys = [_Survey(autograd, terms, rows, search.sites) for terms, rows in extents]
        failing = _sites_with_too_many_owners(surveys, search.sites, autograd.rows)
        indexing_colours = 1
        indexed = [site for site in search.sites if site.is_indexed]
        if indexed and not failing:
            indexing_colours, failing = Indexing(autograd, indexed).fewest_colours()
        if not failing:
            failing = _colour_segments(surveys)
        if not failing:
            break
        rejected |= failing
        abandoned_parameters |= _parameters_too_deep(graph, rejected)

    without_sites = {
        index: culprit
        for node, culprit in search.weights_without_site.items()
        for index in graph.parameters_beneath([node])
    }
    return Layout(
        segments=[survey.segment() for survey in surveys],
        without_sites=without_sites | abandoned_parameters,
        site_shapes={site: nodes.shape(site.gradient_edge(graph)) for site in search.sites},
        indexing_colours=indexing_colours,
    )


def _segment_extents(term_sizes: list[int]) -> list[tuple[slice, slice]]:
    """Each segment's terms and rows. A large term is alone, and small neighbours go together."""
    is_small = [size < MIN_SEPARATE_ENTRIES for size in term_sizes]
    starts = [
        index
        for index in range(len(term_sizes))
        if index == 0 or not (is_small[index - 1] and is_small[index])
    ]
    stops = [*starts[1:], len(term_sizes)]
    row_offsets = [0, *accumulate(term_sizes)]
    return [
        (slice(start, stop), slice(row_offsets[start], row_offsets[stop]))
        for start, stop in zip(starts, stops)
    ]


def _sites_with_too_many_owners(
    surveys: list["_Survey"], sites: list[Site], rows: int
) -> set[Site]:
    """The sites that would take more passes than they save."""
    # Each segment takes a pass in any case.
    max_owners_in_all = max(_MAX_OWNER_SHARE * rows, len(surveys))
    owners_by_site = zip(*(survey.owners_per_row for survey in surveys))
    return {
        site
        for site, owners_by_segment in zip(sites, owners_by_site)
        if sum(owners_by_segment) > max_owners_in_all
        or max(owners_by_segment) > surveys[0].max_colours
    }


def _colour_segments(surveys: list["_Survey"]) -> set[Site]:
    """Colour the segments in turn. At the first that fails, return the sites that prevent it."""
    for survey in surveys:
        failing = survey.find_owners()
        if failing:
            return failing
    return set()


def _parameters_too_deep(graph: Graph, rejected: set[Site]) -> dict[int, str]:
    """The parameters beneath too long a chain of rejected sites, with the operation to name."""
    rejected_indices = {site.node_index for site in rejected}
    levels: dict[Node, int] = {}
    too_deep = []
    for node_index, node in enumerate(graph.order):
        levels[node] = max((levels[edge.node] for edge in graph.live_inputs(node)), default=0)
        if node_index in rejected_indices:
            levels[node] += 1
            if levels[node] > _MAX_REJECTED_LEVELS:
                too_deep.append(node)
    if not too_deep:
        return {}
    culprit = unknown_operation(graph, too_deep) or nodes.operation(too_deep[0])
    return dict.fromkeys(graph.parameters_beneath(too_deep), culprit)


class _Survey:
    """The search for the owners within one segment. Call `find_owners`, and then `segment`.

    Attributes:
        owners_per_row: an estimate for each site.
        max_colours: the most colours that are worth having. It is the same for all segments.
    """

    def __init__(
        self, autograd: AutogradJacobian, terms: slice, rows: slice, sites: list[Site]
    ) -> None:
        self._graph = autograd.graph
        self._terms = terms
        self._rows = rows
        self._sites = sites
        # Probe with terms whose factors on the residuals are all nonzero. A residual that the loss
        # multiplies by zero now may count in the next call.
        self._pattern = Terms([term.pattern() for term in autograd.terms.terms[terms]])
        site_edges = [site.gradient_edge(self._graph) for site in sites]
        self._backward = Pullback(self._pattern.edges, site_edges)
        self._like = autograd.point.x.new_empty(self._pattern.rows)
        self._coarsest = autograd.objective.traits.coarsest
        self._gradient_widths: dict[Site, int] = {}
        # For each site that this segment reaches, the owners' numbers as (colours, site's rows).
        self._owners: dict[Site, Tensor] = {}

        # Each colour takes a pass. Without sites, J would take one for each row or one for each
        # parameter, so the colours must be well below both numbers.
        max_by_rows = int(_MAX_OWNER_SHARE * autograd.rows)
        max_by_columns = len(autograd.point.x) // 2
        self.max_colours = max(min(max_by_rows, max_by_columns), 1)
        self.owners_per_row = self._new_prober().owners_per_row()

    def _new_prober(self) -> Prober:
        # A prober refers to this survey. Keeping one as an attribute would make a reference cycle,
        # and hold the graph until the garbage collector ran.
        return Prober(self._gradient_rows, self._like, self._coarsest)

    def _gradient_rows(self, seeds: Tensor) -> list[Tensor | None]:
        """The gradient at each site as (rows, width), given a seed for each residual."""
        by_site: list[Tensor | None] = []
        for site, gradient in zip(self._sites, self._backward(self._pattern.pull(seeds))):
            if gradient is None:
                by_site.append(None)
            else:
                rows = site.gradient_rows(self._graph, gradient.to_dense()[None])[0]
                self._gradient_widths[site] = rows.shape[1]
                by_site.append(rows)
        return by_site

    def find_owners(self) -> set[Site]:
        """Colour the residuals. Returns the sites that prevent that, and so none on success."""
        # The outputs of one sample usually fill the last dimensions of the residuals.
        shape = self._pattern.terms[0].residual.shape
        hints = [math.prod(shape[dim:]) for dim in range(1, len(shape))]
        # A row needs a colour for each owner. Their number is only an estimate, so start at half.
        min_colours = max(int(max(self.owners_per_row, default=0) / 2), 1)
        colouring = self._new_prober().colouring(min_colours, self.max_colours, hints)
        self._owners = {
            site: owners
            for site, owners in zip(self._sites, colouring.owners)
            if owners is not None
        }
        return {self._sites[index] for index in colouring.inseparable}

    def segment(self) -> Segment:
        """Group the residuals into samples, and tabulate the rows that each sample owns."""
        colours = max(map(len, self._owners.values()), default=1)
        residuals = self._pattern.rows
        # Owner number k of colour c is residual k·colours + c. If all the owners of each row have
        # one number k, then k is a sample and c is one of its outputs.
        numbers = {site: owners.amax(0) for site, owners in self._owners.items()}
        colours_are_outputs = all(
            bool(((owners == numbers[site]) | (owners < 0)).all())
            for site, owners in self._owners.items()
        )
        outputs = colours if colours_are_outputs and residuals % colours == 0 else 1
        samples = residuals // outputs

        sites_by_weight: dict[Weight, list[Site]] = {}
        for site in self._owners:
            has_owned_row = numbers[site].numel() > 0 and numbers[site].max() >= 0
            if has_owned_row:
                sites_by_weight.setdefault(self._weight_of(site), []).append(site)

        uses = {}
        for weight, sites in sites_by_weight.items():
            if outputs == colours:
                owners = torch.cat([_fill_gaps(numbers[site], samples) for site in sites])
            else:
                owners = self._owning_residuals(sites, colours)
            uses[weight] = _tabulate(sites, owners, samples)
        return Segment(self._terms, self._rows, colours, outputs, uses)

    def _owning_residuals(self, sites: list[Site], colours: int) -> Tensor:
        """For each colour and then each row of the sites, its residual; negative for none."""
        numbers = torch.cat([self._owners[site] for site in sites], 1)
        return (numbers * colours + torch.arange(colours, device=numbers.device)[:, None]).flatten()

    def _weight_of(self, site: Site) -> Weight:
        """The site's weight, traced back through views so that all its uses get the same key."""
        matrices, inputs_first = site.weight_form(self._graph)
        edge = site.weight(self._graph)
        if not site.is_indexed:
            is_matrix = isinstance(site, Product) and matrices == 1
            edge, is_transposed = weight_behind_views(self._graph, edge, is_matrix)
            if is_transposed:
                inputs_first = not inputs_first
        return Weight(
            node_index=self._graph.node_indices[edge.node],
            output_index=edge.output_nr,
            is_indexed=site.is_indexed,
            matrices=matrices,
            inputs_first=inputs_first,
            gradient_width=self._gradient_widths[site],
        )


def _fill_gaps(owners: Tensor, samples: int) -> Tensor:
    """Give owners to the rows that have none, if most rows have one and follow a regular pattern.

    A row may have no gradient just now, as behind a ReLU, and yet have one in the next call.

    Args:
        owners: the sample that owns each row of a site, or a negative number for none.
        samples: the number of samples in the segment.
    """
    rows = len(owners)
    is_known = owners >= 0
    index = torch.arange(rows, device=owners.device)
    if rows % samples != 0 or not rows / 2 < int(is_known.sum()) < rows:
        return owners
    sample_by_sample = index // (rows // samples)
    position_by_position = index % samples
    for pattern in (sample_by_sample, position_by_position):
        if bool(((pattern == owners) | ~is_known).all()):
            return pattern
    return owners


def _tabulate(sites: list[Site], owners: Tensor, samples: int) -> Use:
    """Turn the sample that owns each row (negative for none) into the rows of each sample."""
    owned_rows = (owners >= 0).nonzero()[:, 0]
    sorted_owners, order = owners[owned_rows].sort(stable=True)
    index = torch.arange(len(owned_rows), device=owners.device)
    # A row's position is its distance from the first row with the same owner.
    row_positions = index - torch.searchsorted(sorted_owners, sorted_owners)
    positions = int(row_positions.max()) + 1

    first = int(owned_rows[0])
    needs_no_padding = len(owned_rows) == samples * positions
    if needs_no_padding and torch.equal(owned_rows[order], index + first):
        return Use(sites, slice(first, first + len(owned_rows)), positions)
    # A sample with fewer rows than `positions` is padded with the index one past the last row.
    table = owners.new_full((samples, positions), len(owners))
    table[sorted_owners, row_positions] = owned_rows[order]
    return Use(sites, table.flatten(), positions)
