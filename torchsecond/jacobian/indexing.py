"""The derivatives of indexed parameters, such as `table[ids]` or `rotation(angles)[camera]`.

Here a *site* is such a tensor: an `Entries` of `graph.sites`. Each of its entries depends on one
entry of the parameters, or on a few. So its Jacobian in the parameters is sparse, and a few forward
products give all of it. The parameters' entries are divided into *colours*, such that no entry of a
site depends on two of one colour. The product with a colour's indicator vector then gives each
entry's derivative in its one parameter of that colour, its *owner*, which `graph.owners` finds.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.graph.owners import Prober
from torchsecond.graph.pullback import Pushforward
from torchsecond.graph.sites import Site
from torchsecond.jacobian.products import AutogradJacobian

# Upper bound on the colours, each of which costs forward products at every step. It is enough for
# a camera's matrix as a function of its pose and lens.
_MAX_COLOURS = 12


class EntryDerivatives(NamedTuple):
    """The sparse Jacobian of one site's entries, as two tensors of (entries, colours)."""

    values: Tensor
    columns: Tensor
    """The index, in the flattened parameters, that each value belongs to."""


class Indexing:
    """Differentiates the entries of some sites, through the small graph beneath them."""

    def __init__(self, autograd: AutogradJacobian, sites: list[Site]) -> None:
        self._autograd = autograd
        self._sites = sites
        self._forward: Pushforward | None = None

    def fewest_colours(self) -> tuple[int, set[Site]]:
        """The number of colours needed, and the sites that fail. If any fail, ignore the number."""
        try:
            colouring = self._new_prober().colouring(1, _MAX_COLOURS)
        except RuntimeError:
            # Some operation has no double backward.
            return 0, self._sites_that_fail_alone()
        counts = [len(owners) for owners in colouring.owners if owners is not None]
        return max(counts, default=1), {self._sites[index] for index in colouring.inseparable}

    def _sites_that_fail_alone(self) -> set[Site]:
        if len(self._sites) == 1:
            return set(self._sites)
        failing: set[Site] = set()
        for site in self._sites:
            _, failing_alone = Indexing(self._autograd, [site]).fewest_colours()
            failing |= failing_alone
        return failing

    def derivatives(self, colours: int) -> dict[Site, EntryDerivatives]:
        """Each site's Jacobian, given the number of colours from `fewest_colours`."""
        x = self._autograd.point.x
        prober = self._new_prober()
        values_by_colour = []
        columns_by_colour = []
        for colour in range(colours):
            has_colour = torch.arange(len(x), device=x.device) % colours == colour
            values_by_colour.append(self._changes(has_colour.to(x)))
            # An entry with no owner in this colour has the value 0, so any column will do for it.
            columns = [
                owners.clamp_min(0) * colours + colour
                for owners in prober.owners(colour, colours)
                if owners is not None
            ]
            columns_by_colour.append(columns)
        by_site = zip(self._sites, zip(*values_by_colour), zip(*columns_by_colour))
        return {
            site: EntryDerivatives(torch.cat(values, 1).to(x), torch.stack(columns, 1))
            for site, values, columns in by_site
        }

    def _new_prober(self) -> Prober:
        # Keeping it would make a reference cycle, and hold the graph until the collector ran.
        coarsest = self._autograd.objective.traits.coarsest
        return Prober(self._changes, self._autograd.point.x, coarsest)

    def _changes(self, vector: Tensor) -> list[Tensor]:
        """For each site, the change in its entries as (entries, 1), for this change in x."""
        parameters = self._autograd.objective.parameters
        if self._forward is None:
            edges = [site.gradient_edge(self._autograd.graph) for site in self._sites]
            self._forward = Pushforward(edges, parameters.tensors)
        changes = self._forward(parameters.split(vector))
        return [
            (torch.zeros_like(seed) if change is None else change).reshape(-1, 1)
            for seed, change in zip(self._forward.seeds, changes)
        ]
