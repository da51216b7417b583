"""Reads a loss's terms from its autograd graph.

The gradient that arrives at each square, likelihood or top is its weight, whatever sums, factors and
increasing functions lay on the way.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.likelihoods import read_likelihood
from torchsecond.graph.loss_cut import LossCut, refuse
from torchsecond.graph.nodes import Node
from torchsecond.graph.pullback import stopping_at
from torchsecond.graph.row_curvature import RowCurvature, RowsAreCoupled, shared_term
from torchsecond.graph.squares import is_fit_weight, is_square, read_square
from torchsecond.graph.terms import Term
from torchsecond.graph.zero_weights import nodes_without_weight
from torchsecond.objective.readings import Assumptions
from torchsecond.objective.tape import Tape


class Loss(NamedTuple):
    """A loss as its terms."""

    graph: Graph
    terms: list[Term]
    squares: dict[Node, Tensor] | None
    """If it is a weighted sum of squares and no more, each square's node and weight."""
    is_plain: bool
    """Whether it is a weighted sum of its terms, and no more."""


def read_loss(
    tape: Tape,
    like: Tensor,
    expected: bool,
    warn: Callable[[str, str], None],
    assumptions: Assumptions,
) -> Loss:
    """The terms, in the dtype of `like`. With `expected`, named likelihoods give their Fisher information."""
    roots = [get_gradient_edge(root) for root in tape.roots]
    graph = Graph(roots, tape.parameters)
    if graph.hides_a_part:
        refuse("a reentrant checkpoint hides its graph", "Pass use_reentrant=False")
    for shallow in (False, True):
        cut, weights, found = _cut_with_fit_weights(
            tape, graph, roots, shallow, like, expected, assumptions
        )
        if cut.outputs:
            assumptions.verify()
        try:
            found += _general_terms(tape, cut, like, warn) if cut.outputs else []
            break
        except RowsAreCoupled:
            if shallow:
                refuse(f"its rows are coupled under `{nodes.operation(cut.inside[0])}`")
    if cut.shared:
        found.append(shared_term(tape, sorted(cut.shared), found, like))
    if not (cut.named or cut.inside or cut.shared or cut.has_empty_part):
        bent = [node for node in cut.linear_ends if not graph.is_linear(node)]
        refuse(
            f"it only sums the result of `{nodes.operation(bent[0])}`"
            if bent
            else "it is linear in the parameters"
        )
    graph.extend([edge for term in found for edge in term.edges])
    only_squares = cut.is_plain and not cut.likelihoods and all(map(is_square, cut.squares))
    return Loss(graph, found, weights if only_squares else None, cut.is_plain)


def _cut_with_fit_weights(
    tape: Tape,
    graph: Graph,
    roots: list[GradientEdge],
    shallow: bool,
    like: Tensor,
    expected: bool,
    assumptions: Assumptions,
) -> tuple[LossCut, dict[Node, Tensor], list[Term]]:
    """A cut at which each square and likelihood suits its own rule, with their weights and terms."""
    passed_over: set[Node] = set()
    roots = [root for root in roots if root.node in graph.inputs]
    weightless = nodes_without_weight(graph, roots, assumptions)
    while True:
        cut = LossCut(graph, roots, passed_over, shallow, weightless)
        with stopping_at([] if len(cut.named) == 1 and cut.is_plain else cut.stops):
            weights = _weights_at(tape, cut.named)
        if cut.squares and cut.likelihoods and not cut.is_plain:
            # A square above a likelihood, as in the focal loss, adds to that likelihood's weight.
            weights |= _weights_at(tape, cut.likelihoods)
        terms = {
            node: _named_term(cut, node, weight, like, expected, assumptions)
            for node, weight in weights.items()
        }
        unfit = [node for node, term in terms.items() if term is None]
        if not (unfit := unfit or ([] if cut.is_plain else cut.squares_with_a_fitted_scale())):
            return cut, weights, [term for term in terms.values() if term is not None]
        passed_over.update(unfit)


def _weights_at(tape: Tape, found: Iterable[Node]) -> dict[Node, Tensor]:
    return {
        edge.node: weight
        for edge, weight in _weights(tape, [GradientEdge(node, 0) for node in found])
    }


def _weights(tape: Tape, edges: list[GradientEdge]) -> list[tuple[GradientEdge, Tensor]]:
    weights = tape.gradients(edges) if edges else []
    return [
        (edge, nodes.plain(w)) for edge, w in zip(edges, weights) if w is not None and w.numel()
    ]


def _named_term(
    cut: LossCut, node: Node, weight: Tensor, like: Tensor, expected: bool, assumptions: Assumptions
) -> Term | None:
    if node in cut.likelihoods:
        return read_likelihood(
            node, cut.likelihoods[node], weight, like.dtype, expected, assumptions
        )
    if nodes.role(node) is nodes.Role.POWER and weight.is_complex():
        refuse("it squares a complex number", "Use r.abs() ** 2")
    return (
        read_square(node, weight).term(like.dtype)
        if is_fit_weight(node, weight, assumptions)
        else None
    )


def _general_terms(
    tape: Tape, cut: LossCut, like: Tensor, warn: Callable[[str, str], None]
) -> list[Term]:
    with stopping_at([*cut.stops, *cut.tops]):
        reader = RowCurvature(cut, _weights(tape, cut.tops), like)
    try:
        with stopping_at(cut.stops):
            terms = reader.terms()
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        refuse(
            f"autograd has no second derivative of it ({str(error).splitlines()[0].rstrip('.')})"
        )
    if reader.met_nan:
        warn(
            "curvature",
            "Autograd's second derivative of the loss is not finite in some rows, as happens far in a tail. "
            "Those rows add no curvature; the gradient, and so the minimum, is unaffected.",
        )
    return terms
