"""Which residual owns which row of each site. It is found once, and serves while J passes its check."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, groupby
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.owners import Prober
from torchsecond.graph.pullback import Pullback
from torchsecond.graph.sites import Product, Site, find_sites, strange_operation, weight_behind
from torchsecond.graph.terms import LEAST_PIECE, Terms
from torchsecond.jacobian.indexing import Indexing
from torchsecond.jacobian.products import AutogradJacobian

# A site whose rows have more than this share of the residuals as owners is part of a weight.
_MOST_SHARED = 0.25
# Each level of a weight's formula costs the search a round. One sequence, or one trajectory, is all formula.
_DEEPEST_FORMULA = 12


class Weight(NamedTuple):
    """A weight, and the way that its gradient factors."""

    position: int
    output: int
    is_indexed: bool
    matrices: int
    inputs_first: bool
    width: int
    """Of the gradient's rows."""

    def edge(self, graph: Graph) -> GradientEdge:
        return GradientEdge(graph.order[self.position], self.output)


class Use(NamedTuple):
    """A weight's sites under one band, with their rows end to end."""

    sites: list[Site]
    slots: Tensor | slice
    """The rows that each sample owns, padded with one past the last; a range if they follow in order."""
    positions: int


class Band(NamedTuple):
    """Terms whose residuals are coloured together. If each sample has one of each colour, those are its outputs."""

    terms: slice
    rows: slice
    colours: int
    outputs: int
    uses: dict[Weight, Use]

    @property
    def samples(self) -> int:
        return (self.rows.stop - self.rows.start) // self.outputs


@dataclass
class Layout:
    """Attributes:
    general: the parameters that no rule serves, each with the operation to blame.
    shapes: at each site, to tell whether the layout fits another graph.
    indexing_colours: see `Indexing`.
    batched, forward: whether passes may be batched, and may use double backward.
    """

    bands: list[Band]
    general: dict[int, str]
    shapes: dict[Site, Sequence[int]] = field(default_factory=dict)
    indexing_colours: int = 1
    batched: bool = True
    forward: bool = True
    checked: bool = False

    def fits(self, graph: Graph) -> bool:
        return all(nodes.shape(site.edge(graph)) == shape for site, shape in self.shapes.items())


def by_passes(exact: AutogradJacobian) -> Layout:
    """The layout that uses no rule."""
    return Layout(
        [Band(slice(None), slice(0, exact.rows), 1, 1, {})],
        dict.fromkeys(exact.graph.leaves.values(), ""),
    )


def find_layout(exact: AutogradJacobian) -> Layout:
    graph, passed_over, given_up = exact.graph, set[Site](), dict[int, str]()
    ends = [0, *accumulate(exact.terms.sizes)]
    runs = [
        (terms, slice(ends[terms.start], ends[terms.stop])) for terms in _runs(exact.terms.sizes)
    ]
    while True:
        sites = find_sites(graph, exact.terms.edges, passed_over, given_up)
        surveys = [_Survey(exact, terms, rows, sites.found) for terms, rows in runs]
        crowded = _crowded(exact, surveys, sites.found)
        if not crowded:
            indexed = [site for site in sites.found if type(site) is Site]
            colours, crowded = Indexing(exact, indexed).fewest_colours() if indexed else (1, set())
        if not (
            crowded := crowded or next(filter(None, (survey.colour() for survey in surveys)), set())
        ):
            break
        passed_over |= crowded
        if tops := _too_deep(graph, passed_over):
            blame = strange_operation(graph, tops) or nodes.operation(tops[0])
            given_up |= dict.fromkeys(graph.parameters_beneath(tops), blame)
    general = {
        index: blame
        for node, blame in sites.unruled.items()
        for index in graph.parameters_beneath([node])
    }
    shapes = {site: nodes.shape(site.edge(graph)) for site in sites.found}
    return Layout([survey.band() for survey in surveys], general | given_up, shapes, colours)


def _too_deep(graph: Graph, passed_over: set[Site]) -> list[nodes.Node]:
    """The nodes that top a long chain of these sites."""
    positions, depths = {site.position for site in passed_over}, dict[nodes.Node, int]()
    for position, node in enumerate(graph.order):
        depths[node] = max((depths[edge.node] for edge in graph.live_inputs(node)), default=0) + (
            position in positions
        )
    return [
        node
        for position in sorted(positions)
        if depths[node := graph.order[position]] > _DEEPEST_FORMULA
    ]


def _runs(sizes: list[int]) -> Iterator[slice]:
    """Each large term alone, and small ones together."""
    for _, run in groupby(
        range(len(sizes)), lambda index: index if sizes[index] >= LEAST_PIECE else None
    ):
        indices = list(run)
        yield slice(indices[0], indices[-1] + 1)


def _crowded(exact: AutogradJacobian, surveys: list["_Survey"], sites: list[Site]) -> set[Site]:
    """The sites that would take more passes than they save."""
    most_in_all = max(_MOST_SHARED * exact.rows, len(surveys))
    by_site = zip(sites, zip(*(survey.sharing for survey in surveys)))
    return {
        site
        for site, owners in by_site
        if sum(owners) > most_in_all or max(owners) > surveys[0].most_colours
    }


class _Survey:
    """The search for one band's owners."""

    def __init__(
        self, exact: AutogradJacobian, terms: slice, rows: slice, sites: list[Site]
    ) -> None:
        self._graph, self._terms, self._rows, self._sites = exact.graph, terms, rows, sites
        self._outline = Terms([term.outline() for term in exact.terms.terms[terms]])
        self._backward = Pullback(self._outline.edges, [site.edge(self._graph) for site in sites])
        self._widths: dict[Site, int] = {}
        self._like = exact.point.x.new_empty(self._outline.rows)
        self._coarsest = exact.objective.traits.coarsest
        self.most_colours = max(min(int(_MOST_SHARED * exact.rows), len(exact.point.x) // 2), 1)
        self.sharing = self._prober().sharing()

    def _prober(self) -> Prober:
        # To keep it would make a reference cycle, which would hold the graph until the collector ran.
        return Prober(self._site_rows, self._like, self._coarsest)

    def _site_rows(self, seeds: Tensor) -> list[Tensor | None]:
        gradients = zip(self._sites, self._backward(self._outline.pull(seeds)))
        rows = [
            None if g is None else site.rows(self._graph, g.to_dense()[None])[0]
            for site, g in gradients
        ]
        self._widths.update(
            {site: part.shape[1] for site, part in zip(self._sites, rows) if part is not None}
        )
        return rows

    def colour(self) -> set[Site]:
        """Find the owners. Returns the sites that stand in the way."""
        shape = self._outline.terms[0].residual.shape
        hints = [math.prod(shape[dim:]) for dim in range(1, len(shape))]
        least = max(int(max(self.sharing, default=0) / 2), 1)
        self._owners, failing = self._prober().colouring(least, self.most_colours, hints)
        return {self._sites[index] for index in failing}

    def band(self) -> Band:
        owners = {
            site: found for site, found in zip(self._sites, self._owners) if found is not None
        }
        colours, rows = max(map(len, owners.values()), default=1), self._outline.rows
        samples = {site: found.amax(0) for site, found in owners.items()}
        agree = all(
            bool(((found == samples[site]) | (found < 0)).all()) for site, found in owners.items()
        )
        outputs = colours if agree and rows % colours == 0 else 1
        by_weight: dict[Weight, list[Site]] = {}
        for site in owners:
            if samples[site].numel() and samples[site].max() >= 0:
                by_weight.setdefault(self._weight(site), []).append(site)
        uses = {}
        for weight, sites in by_weight.items():
            if outputs == colours:
                each = torch.cat([_completed(samples[site], rows // colours) for site in sites])
            else:
                places = torch.cat([owners[site] for site in sites], 1)
                each = (
                    places * colours + torch.arange(colours, device=places.device)[:, None]
                ).flatten()
            uses[weight] = Use(sites, *_slots(each, rows // outputs))
        return Band(self._terms, self._rows, colours, outputs, uses)

    def _weight(self, site: Site) -> Weight:
        graph, (matrices, inputs_first) = self._graph, site.layout(self._graph)
        edge, transposed = site.weight(graph), False
        if type(site) is not Site:
            edge, transposed = weight_behind(
                graph, edge, is_matrix=isinstance(site, Product) and matrices == 1
            )
        position, width = graph.positions[edge.node], self._widths[site]
        return Weight(
            position, edge.output_nr, type(site) is Site, matrices, inputs_first ^ transposed, width
        )


def _completed(owners: Tensor, samples: int) -> Tensor:
    """Rows with no gradient just now, as behind a ReLU, get the owners that a regular pattern gives them."""
    known, index = owners >= 0, torch.arange(len(owners), device=owners.device)
    if len(owners) % samples == 0 and len(owners) / 2 < int(known.sum()) < len(owners):
        for pattern in (index // (len(owners) // samples), index % samples):
            if bool(((pattern == owners) | ~known).all()):
                return pattern
    return owners


def _slots(owners: Tensor, samples: int) -> tuple[Tensor | slice, int]:
    owned = (owners >= 0).nonzero()[:, 0]
    sorted_owners, order = owners[owned].sort(stable=True)
    index = torch.arange(len(owned), device=owners.device)
    places = index - torch.searchsorted(sorted_owners, sorted_owners)
    positions, first = int(places.max()) + 1, int(owned[0])
    if len(owned) == samples * positions and torch.equal(owned[order], index + first):
        return slice(first, first + len(owned)), positions
    slots = owners.new_full((samples, positions), len(owners))
    slots[sorted_owners, places] = owned[order]
    return slots.flatten(), positions
