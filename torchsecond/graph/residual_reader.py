"""Reads the residuals of a sum of squares at a trial point, without analysing its graph again.

The trial's graph is matched node by node with one that has been read, from the loss down to the
squares. The residuals are then taken from what the matching squares have saved.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsecond.graph.loss_reader import Loss
from torchsecond.graph.nodes import Node
from torchsecond.graph.squares import read_square
from torchsecond.graph.terms import Term


class ResidualReader:
    """Reads residuals in the order, and with the weights, of the rows of a known Jacobian.

    Args:
        loss: a sum of squares that has been read.
        roots: the tensors from which it was read, on which the closure called `backward`.
        like: a vector with the dtype and device of the residuals.
    """

    def __init__(self, loss: Loss, roots: Sequence[Tensor], like: Tensor) -> None:
        assert loss.squares is not None
        self._loss = loss
        self._squares = loss.squares
        self._like = like
        self._root_nodes: list[Node] = [root.grad_fn for root in roots]

    def __call__(self, roots: Sequence[Tensor]) -> Tensor | None:
        """The vector of residuals beneath another call's roots, or None if that graph differs."""
        graph = self._loss.graph
        matches = self._matching_nodes([root.grad_fn for root in roots])
        # The empty slice gives the result its dtype and device if there are no residuals.
        parts = [self._like[:0]]
        for (node, weight), term in zip(self._squares.items(), self._loss.terms):
            if node not in matches:
                return None
            z = read_square(matches[node], weight).z.detach()
            if z.shape != term.root.shape:
                return None
            # Arrange the residuals as `curvature.ridge` arranges J's rows: each term is split into
            # its pieces, and a piece that is a penalty has no rows.
            pieces = Term(term.edges, term.root, term.root * z).pieces(graph)
            parts += [piece.residual.flatten() for piece in pieces if not piece.is_penalty(graph)]
        return torch.cat(parts)

    def _matching_nodes(self, other_root_nodes: list[Node]) -> dict[Node, Node]:
        """For each known node down to the squares, the node in its place in the other graph."""
        matches: dict[Node, Node] = {}
        queue = list(zip(self._root_nodes, other_root_nodes))
        # The queue grows during the loop, which makes this a breadth-first walk.
        for known, other in queue:
            if known in matches or known not in self._loss.graph.inputs:
                continue
            if type(known) is not type(other):
                continue
            matches[known] = other
            if known not in self._squares:
                inputs = zip(known.next_functions, other.next_functions)
                queue += [
                    (known_input, other_input) for (known_input, _), (other_input, _) in inputs
                ]
        return matches
