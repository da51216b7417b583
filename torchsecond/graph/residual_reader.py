"""Reads the residuals of a sum of squares from another call's graph, without studying that graph again."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsecond.graph.loss_reader import Loss
from torchsecond.graph.nodes import Node
from torchsecond.graph.squares import read_square
from torchsecond.graph.terms import Term


class ResidualReader:
    """Knows the way from the loss to each square, and where that square's residuals lie among the rows of J."""

    def __init__(self, loss: Loss, roots: Sequence[Tensor], like: Tensor) -> None:
        assert loss.squares is not None
        self._loss, self._squares, self._like = loss, loss.squares, like
        self._tops = [root.grad_fn for root in roots]

    def __call__(self, roots: Sequence[Tensor]) -> Tensor | None:
        """The whitened residuals under these roots. None if their graph has another form."""
        twins = self._twins([root.grad_fn for root in roots])
        parts, graph = [self._like[:0]], self._loss.graph
        for (node, weight), term in zip(self._squares.items(), self._loss.terms):
            z = read_square(twins[node], weight).z.detach() if node in twins else None
            if z is None or z.shape != term.root.shape:
                return None
            pieces = Term(term.edges, term.root, term.root * z).pieces(graph)
            parts += [piece.residual.flatten() for piece in pieces if not piece.is_penalty(graph)]
        return torch.cat(parts)

    def _twins(self, tops: list[Node]) -> dict[Node, Node]:
        """The nodes of the other graph that match ours, from the top down to the squares."""
        twins: dict[Node, Node] = {}
        pending = list(zip(self._tops, tops))
        for ours, theirs in pending:
            if ours in self._loss.graph.inputs and ours not in twins and type(ours) is type(theirs):
                twins[ours] = theirs
                below = (
                    () if ours in self._squares else zip(ours.next_functions, theirs.next_functions)
                )  # type: ignore[union-attr]
                pending += [(one, other) for (one, _), (other, _) in below]
        return twins
