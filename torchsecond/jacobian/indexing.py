"""How each entry of an indexed weight depends on the parameters: on one of them, or on a few."""

import torch
from torch import Tensor

from torchsecond.graph.owners import Prober
from torchsecond.graph.pullback import Pushforward
from torchsecond.graph.sites import Site
from torchsecond.jacobian.products import AutogradJacobian

# Enough for a camera's matrix as a function of its pose and lens.
_MOST_COLOURS = 12


class Indexing:
    """The derivatives of the sites' entries, by forward passes through the small graph below them."""

    def __init__(self, exact: AutogradJacobian, sites: list[Site]) -> None:
        self._sites, self._exact = sites, exact
        self._forward: Pushforward | None = None

    def _prober(self) -> Prober:
        # To keep it would make a reference cycle, which would hold the graph until the collector ran.
        return Prober(self._changes, self._exact.point.x, self._exact.objective.traits.coarsest)

    def _changes(self, vector: Tensor) -> list[Tensor | None]:
        parameters = self._exact.objective.parameters
        edges = [site.edge(self._exact.graph) for site in self._sites]
        self._forward = self._forward or Pushforward(edges, parameters.tensors)
        changes = self._forward(parameters.split(vector))
        return [
            (torch.zeros_like(s) if c is None else c).reshape(-1, 1)
            for s, c in zip(self._forward.seeds, changes)
        ]

    def fewest_colours(self) -> tuple[int, set[Site]]:
        """How many passes the entries take, or else the sites for which that is too many."""
        try:
            owners, failing = self._prober().colouring(1, _MOST_COLOURS)
        except RuntimeError:  # Some operation has no double backward.
            alone = (Indexing(self._exact, [site]).fewest_colours()[1] for site in self._sites)
            return 0, set(self._sites) if len(self._sites) == 1 else set().union(*alone)
        return max((len(found) for found in owners if found is not None), default=1), {
            self._sites[k] for k in failing
        }

    def derivatives(self, colours: int) -> dict[Site, tuple[Tensor, Tensor]]:
        """For each site, the derivatives and their parameters' places, as (entries, colours)."""
        x, values, columns = self._exact.point.x, [], []
        prober = self._prober()
        for colour in range(colours):
            values.append(
                self._changes((torch.arange(len(x), device=x.device) % colours == colour).to(x))
            )
            owners = prober.owners(colour, colours)
            columns.append([o.clamp_min(0) * colours + colour for o in owners if o is not None])
        return {
            site: (torch.cat(parts, 1).to(x), torch.stack(places, 1))  # type: ignore[arg-type]
            for site, parts, places in zip(self._sites, zip(*values), zip(*columns))
        }
