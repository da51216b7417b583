"""Finds a layout, by probing the graph with backward passes.

The terms are those of `jacobian.layout`. A *site* is an operation at which a weight meets the
data. A residual is an *owner* of each of a site's rows that it depends on. A *colour* is a set of
residuals that own no row in common, and a *segment* is a run of residuals coloured together.
The graph is pictured with the parameters at the bottom and the loss at the top.

1. Find the lowest sites above the parameters (`graph.site_search`).
2. Reject any site whose rows have too many owners. It lies within the formula of a weight, or
   beneath an operation that mixes the samples.
3. Reject any indexed site whose entries depend on too many parameters (`jacobian.indexing`).
4. Colour each segment (`graph.owners`), and reject any site that prevents it.
5. If a site was rejected, go back to 1, which now finds the sites above it.
6. For each weight, tabulate the rows that each sample owns (`jacobian.sample_tables`).

For example, in X @ (A @ W) with a constant A, the lowest site above W is A @ W. Every residual
depends on all of its rows, so step 2 rejects it. The next round takes A @ W as the weight, and its
product with X as the site.
"""

import math
from itertools import accumulate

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
from torchsecond.jacobian.layout import Layout, Segment, Weight
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.sample_tables import tabulate_segment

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
    max_colours = _max_colours(autograd)
    rejected: set[Site] = set()
    # The parameters that the search has given up, each with the operation to name in a warning.
    abandoned_parameters: dict[int, str] = {}
    while True:
        search = find_sites(graph, autograd.terms.edges, rejected, abandoned_parameters)
        surveys = [_Survey(autograd, terms, rows, search.sites) for terms, rows in extents]
        failing = _sites_with_too_many_owners(surveys, search.sites, autograd.rows, max_colours)
        indexing_colours = 1
        indexed = [site for site in search.sites if site.is_indexed]
        if indexed and not failing:
            indexing_colours, failing = Indexing(autograd, indexed).fewest_colours()
        if not failing:
            failing = _colour_segments(surveys, max_colours)
        if not failing:
            break
        rejected |= failing
        abandoned_parameters |= _parameters_too_deep(graph, rejected)

    without_sites = {
        index: operation
        for node, operation in search.weights_without_site.items()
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


def _max_colours(autograd: AutogradJacobian) -> int:
    """The most colours that are worth having in one segment.

    Each colour takes a pass. Without sites, J would take one for each row or one for each
    parameter, so the colours must be well below both numbers.
    """
    max_by_rows = int(_MAX_OWNER_SHARE * autograd.rows)
    max_by_columns = len(autograd.point.x) // 2
    return max(min(max_by_rows, max_by_columns), 1)


def _sites_with_too_many_owners(
    surveys: list["_Survey"], sites: list[Site], rows: int, max_colours: int
) -> set[Site]:
    """Step 2: the sites that would take too many passes, in one segment or in all together.

    A site takes at least as many passes as one of its rows has owners. `rows` counts those of J.
    """
    # Each segment takes a pass in any case, so one owner in each is never too many.
    max_owners_in_all = max(_MAX_OWNER_SHARE * rows, len(surveys))
    owners_by_site = zip(*(survey.owners_per_row for survey in surveys))
    return {
        site
        for site, owners_by_segment in zip(sites, owners_by_site)
        if sum(owners_by_segment) > max_owners_in_all or max(owners_by_segment) > max_colours
    }


def _colour_segments(surveys: list["_Survey"], max_colours: int) -> set[Site]:
    """Colour the segments in turn. At the first that fails, return the sites that prevent it."""
    for survey in surveys:
        failing = survey.find_owners(max_colours)
        if failing:
            return failing
    return set()


def _parameters_too_deep(graph: Graph, rejected: set[Site]) -> dict[int, str]:
    """The parameters beneath too long a chain of rejected sites.

    Returns:
        By the index of each such parameter, the operation to name in a warning.
    """
    rejected_indices = {site.node_index for site in rejected}
    # For each node, the most rejected sites on any path from a parameter up to and including it.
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
    operation = unknown_operation(graph, too_deep) or nodes.operation(too_deep[0])
    return dict.fromkeys(graph.parameters_beneath(too_deep), operation)


class _Survey:
    """The search for the owners within one segment. Call `find_owners`, and then `segment`.

    It probes the linear map from a seed for each of the segment's residuals, through a backward
    pass, to the gradient at each site.

    Args:
        terms: the segment's terms of the loss.
        rows: the segment's rows of J.

    Attributes:
        owners_per_row: for each site, an estimate of how many residuals own one of its rows.
    """

    def __init__(
        self, autograd: AutogradJacobian, terms: slice, rows: slice, sites: list[Site]
    ) -> None:
        self._graph = autograd.graph
        self._terms = terms
        self._rows = rows
        self._sites = sites
        # The loss may give an output a weight of zero now, and another weight in the next call.
        # A term's `pattern` has no such zeros, so it hides no owner.
        self._pattern = Terms([term.pattern() for term in autograd.terms.terms[terms]])
        site_edges = [site.gradient_edge(self._graph) for site in sites]
        self._backward = Pullback(self._pattern.edges, site_edges)
        self._like_seeds = autograd.point.x.new_empty(self._pattern.rows)
        self._coarsest_dtype = autograd.objective.traits.coarsest
        # The next two have an entry for each site that the segment's residuals depend on. Every
        # probe notes the widths, and `find_owners` sets the owners, as (colours, site's rows).
        self._gradient_widths: dict[Site, int] = {}
        self._owners: dict[Site, Tensor] = {}
        self.owners_per_row = self._new_prober().owners_per_row()

    def _new_prober(self) -> Prober:
        # A prober refers to this survey. Keeping one as an attribute would make a reference cycle,
        # and hold the graph until the garbage collector ran.
        return Prober(self._gradient_rows, self._like_seeds, self._coarsest_dtype)

    def _gradient_rows(self, seeds: Tensor) -> list[Tensor | None]:
        """The gradient at each site as (rows, width), given a seed for each residual.

        None stands for a site that these residuals do not depend on.
        """
        by_site: list[Tensor | None] = []
        for site, gradient in zip(self._sites, self._backward(self._pattern.pull(seeds))):
            if gradient is None:
                by_site.append(None)
            else:
                rows = site.gradient_rows(self._graph, gradient.to_dense()[None])[0]
                self._gradient_widths[site] = rows.shape[1]
                by_site.append(rows)
        return by_site

    def find_owners(self, max_colours: int) -> set[Site]:
        """Colour the residuals. Returns the sites that prevent that, and so none on success."""
        # A sample needs a colour for each of its outputs, which usually fill the last dimensions of
        # the residuals. So for residuals of (samples, times, channels), the likely numbers of
        # colours are times·channels and channels.
        shape = self._pattern.terms[0].residual.shape
        hints = [math.prod(shape[dim:]) for dim in range(1, len(shape))]
        # A row needs a colour for each owner. Their number is only an estimate, so start at half.
        min_colours = max(int(max(self.owners_per_row, default=0) / 2), 1)
        colouring = self._new_prober().colouring(min_colours, max_colours, hints)
        self._owners = {
            site: owners
            for site, owners in zip(self._sites, colouring.owners)
            if owners is not None
        }
        return {self._sites[index] for index in colouring.inseparable}

    def segment(self) -> Segment:
        """Step 6."""
        return tabulate_segment(self._terms, self._rows, self._owners, self._weight_of)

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
