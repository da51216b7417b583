"""Reads a loss's terms (see `graph.terms`) from its autograd graph.

1. `LossCut` finds the squares and known likelihoods, which are the *named* nodes, and the *tops*,
   which are the highest of the other nonlinear functions.
2. A backward pass from the loss gives the gradient at each of those nodes. That is the node's
   *weight* in the loss, whatever sums, factors and increasing functions lie above it.
3. Each named node gives a term by its own formula. If that does not apply, as under a negative
   weight or with a fitted scale, the node is demoted to an ordinary operation and the cut is made
   again.
4. The parts beneath the tops give terms by double backward.
5. A few parameters that all rows share, such as a noise scale, get a term for the curvature that
   they still lack.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.likelihoods import read_likelihood
from torchsecond.graph.loss_cut import LossCut
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.pullback import stopping_at
from torchsecond.graph.refusal import refuse_loss
from torchsecond.graph.row_curvature import RowCurvature, RowsAreCoupled
from torchsecond.graph.shared_curvature import shared_term
from torchsecond.graph.squares import is_square, is_valid_weight, read_square
from torchsecond.graph.terms import Term
from torchsecond.graph.zero_weights import nodes_without_weight
from torchsecond.objective.readings import Assumptions
from torchsecond.objective.tape import Tape

Warn = Callable[[str, str], None]
"""Gives a warning, from its topic and its message."""


class Loss(NamedTuple):
    """A loss as its terms."""

    graph: Graph
    terms: list[Term]
    squares: dict[Node, Tensor] | None
    """Each square's node and weight, in the order of `terms`. None unless the loss is just a
    weighted sum of exact squares, which Huber's loss and a norm are not."""
    is_plain: bool
    """Whether the loss is a weighted sum of its terms, and no more."""


class _NamedPart(NamedTuple):
    """A cut, with the weights and the terms of its named nodes."""

    cut: LossCut
    weights: dict[Node, Tensor]
    terms: list[Term]


def read_loss(
    tape: Tape, like: Tensor, expected: bool, warn: Warn, assumptions: Assumptions
) -> Loss:
    """The terms of the loss that the tape has recorded.

    Args:
        like: a tensor with the dtype and device that the terms are to have.
        expected: give a known likelihood its Fisher information, and not its observed curvature.
        assumptions: takes the checks on the weights' values, and may defer them. The caller must
            verify it afterwards.

    Raises:
        ValueError: if the loss has no Gauss-Newton matrix.
    """
    roots = [get_gradient_edge(root) for root in tape.roots]
    graph = Graph(roots, tape.parameters)
    if graph.has_reentrant_checkpoint:
        refuse_loss("a reentrant checkpoint hides its graph", "Pass use_reentrant=False")

    # A deep cut may take in an operation that mixes rows. The shallow one is the fallback.
    for shallow in (False, True):
        cut, weights, terms = _read_named(tape, graph, roots, shallow, like, expected, assumptions)
        if not cut.outputs:
            break
        # What follows may warn or refuse, which must not rest on a check that has failed.
        assumptions.verify()
        try:
            terms += _terms_beneath_tops(tape, cut, like, warn)
            break
        except RowsAreCoupled:
            if shallow:
                refuse_loss(f"its rows are coupled under `{nodes.operation(cut.row_nodes[0])}`")

    if cut.shared_parameters:
        terms.append(shared_term(tape, sorted(cut.shared_parameters), terms, like))
    if not (cut.named or cut.row_nodes or cut.shared_parameters or cut.has_empty_part):
        _refuse_loss_without_curvature(cut)
    # Reading a term may have made new nodes, such as the difference inside `mse_loss`.
    graph.extend([edge for term in terms for edge in term.edges])
    only_squares = cut.is_plain and not cut.likelihoods and all(map(is_square, cut.squares))
    return Loss(graph, terms, weights if only_squares else None, cut.is_plain)


def _refuse_loss_without_curvature(cut: LossCut) -> NoReturn:
    for node in cut.linear_outputs:
        if not cut.graph.is_linear(node):
            refuse_loss(f"it only sums the result of `{nodes.operation(node)}`")
    refuse_loss("it is linear in the parameters")


def _read_named(
    tape: Tape,
    graph: Graph,
    roots: list[GradientEdge],
    shallow: bool,
    like: Tensor,
    expected: bool,
    assumptions: Assumptions,
) -> _NamedPart:
    """Cut the graph, again and again, until the formula of each named node applies to it."""
    roots = [root for root in roots if root.node in graph.inputs]
    weightless = nodes_without_weight(graph, roots, assumptions)
    demoted: set[Node] = set()
    while True:
        cut = LossCut(graph, roots, demoted, shallow, weightless)
        weights = _weights_of_named(tape, cut)
        terms = []
        unsuitable = []
        for node, weight in weights.items():
            term = _named_term(cut, node, weight, like.dtype, expected, assumptions)
            if term is None:
                unsuitable.append(node)
            else:
                terms.append(term)
        if not unsuitable and not cut.is_plain:
            unsuitable = _squares_with_a_fitted_scale(cut)
        if not unsuitable:
            return _NamedPart(cut, weights, terms)
        demoted.update(unsuitable)


def _squares_with_a_fitted_scale(cut: LossCut) -> list[Node]:
    """The squares like ((y − μ)/σ)², whose σ also appears in another part of the loss.

    In a Gaussian likelihood, reading these as squares would give only half of the curvature in
    log σ.
    """
    used_elsewhere: set[Node] = set()
    for node in [*cut.row_nodes, *cut.linear_outputs]:
        used_elsewhere |= cut.row_sources(node)
    used_elsewhere -= set(cut.squares)

    found = []
    for square in cut.squares:
        for edge in cut.graph.live_inputs(square):
            if nodes.role(edge.node) not in (Role.DIVIDE, Role.MULTIPLY):
                continue
            factors = cut.row_inputs(edge.node)
            if len(factors) == 2 and any(
                cut.row_sources(factor.node) & used_elsewhere for factor in factors
            ):
                found.append(square)
    return found


def _weights_of_named(tape: Tape, cut: LossCut) -> dict[Node, Tensor]:
    """The loss's gradient in each named node's output, squares first."""
    # A single term has no other to add to its weight, so it needs no stops.
    has_single_term = len(cut.named) == 1 and cut.is_plain
    with stopping_at([] if has_single_term else cut.stops):
        weights = _weights_at_nodes(tape, cut.named)
    if cut.squares and cut.likelihoods and not cut.is_plain:
        # A square above a likelihood, as in the focal loss, adds to that likelihood's weight.
        weights |= _weights_at_nodes(tape, cut.likelihoods)
    return weights


def _weights_at_nodes(tape: Tape, named: Iterable[Node]) -> dict[Node, Tensor]:
    edges = [GradientEdge(node, 0) for node in named]
    return {edge.node: weight for edge, weight in _weights_at_edges(tape, edges)}


def _weights_at_edges(tape: Tape, edges: list[GradientEdge]) -> list[tuple[GradientEdge, Tensor]]:
    """The loss's gradient at each edge. An edge that is empty or is not reached is left out."""
    if not edges:
        return []
    return [
        (edge, nodes.plain(weight))
        for edge, weight in zip(edges, tape.gradients(edges))
        if weight is not None and weight.numel()
    ]


def _named_term(
    cut: LossCut,
    node: Node,
    weight: Tensor,
    dtype: torch.dtype,
    expected: bool,
    assumptions: Assumptions,
) -> Term | None:
    """The term of a square or a likelihood, or None if its formula does not suit this weight."""
    if node in cut.likelihoods:
        return read_likelihood(node, cut.likelihoods[node], weight, dtype, expected, assumptions)
    if nodes.role(node) is Role.POWER and weight.is_complex():
        refuse_loss("it squares a complex number", "Use r.abs() ** 2")
    if not is_valid_weight(node, weight, assumptions):
        return None
    return read_square(node, weight).term(dtype)


def _terms_beneath_tops(tape: Tape, cut: LossCut, like: Tensor, warn: Warn) -> list[Term]:
    """Step 4: the terms of the loss between the cut's tops and the model's outputs."""
    # One top may lie beneath another. Its weight is only what the sums give it directly, since
    # `RowCurvature` differentiates through the upper top as well.
    with stopping_at([*cut.stops, *cut.tops]):
        top_weights = _weights_at_edges(tape, cut.tops)
    reader = RowCurvature(cut, top_weights, like)
    try:
        with stopping_at(cut.stops):
            terms = reader.terms()
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        first_line, _, _ = str(error).partition("\n")
        reason = first_line.rstrip(".") or type(error).__name__
        refuse_loss(f"autograd has no second derivative of it ({reason})")
    if reader.met_non_finite:
        warn(
            "curvature",
            "Autograd's second derivative of the loss is not finite in some rows, as happens far "
            "in a tail. Those rows add no curvature; the gradient, and so the minimum, is "
            "unaffected.",
        )
    return terms
