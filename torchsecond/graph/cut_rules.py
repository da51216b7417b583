"""The rules by which `graph.loss_cut` classifies a node. That module defines the terms.

Each function answers one question about the graph, and changes nothing. In the examples, z is the
model's output. A node's *sources* are the node itself and those from which it is computed row by
row: in exp(−z), the sources of `exp` include itself, the negation and z.
"""

from collections.abc import Container, Iterable

from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.likelihoods import likelihood_input
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.row_operations import ROW_BY_ROW, row_inputs
from torchsecond.graph.squares import is_reweighted_square, is_square

# How many levels below a node to search for a named node, or for a source that it has in common
# with other nodes. A deeper search follows longer formulas, but costs more at every node.
_SEARCH_DEPTH = 6


def is_read_as_square(node: Node) -> bool:
    """Whether the node's input can serve as a residual.

    That holds for a square, and for Huber's loss and a 2-norm, which are read as *reweighted*
    squares: those that touch them at the present point.
    """
    if is_square(node):
        return not _squares_a_root(node)
    return is_reweighted_square(node)


def _squares_a_root(square: Node) -> bool:
    """Whether the square is sqrt(v)², written with powers or a product, and perhaps a view.

    The pair stands for v, as in a squared distance. The root would be a poor residual: it is one
    number, where v may sum many squares, and it has a kink at zero.
    """
    # `mse_loss` first subtracts a target, and a matrix product also multiplies different entries.
    if nodes.role(square) in (Role.MSE, Role.MATMUL):
        return False
    base = square.next_functions[0][0]
    while nodes.is_view(base):
        base = base.next_functions[0][0]
    if nodes.role(base) is Role.POWER:
        exponent = nodes.saved(base, "exponent")
        return isinstance(exponent, float) and exponent == 0.5
    return nodes.role(base) is Role.SQRT


def can_be_top(node: Node, inputs: list[GradientEdge], demoted: Container[Node]) -> bool:
    """Whether a nonlinear node, with these live inputs, can be treated one row at a time.

    An inner product a·b can, as it is the sum of the entrywise product of a and b.
    """
    role = nodes.role(node)
    if role in ROW_BY_ROW or role is Role.INNER_PRODUCT:
        return True
    if role is Role.MATMUL:
        # A matrix product that is demoted was first read as a square.
        is_inner_product = nodes.output_shape(node)[-2:] == (1, 1)
        return is_inner_product or node in demoted
    # A custom function that keeps the shape of its inputs may well be entrywise.
    shape = nodes.output_shape(node)
    return nodes.is_custom(node) and all(nodes.shape(edge) == shape for edge in inputs)


def belongs_to_loss(
    graph: Graph,
    node: Node,
    demoted: Container[Node],
    inputs_of_named: Container[Node],
    pending: Iterable[Node],
) -> bool:
    """Whether a node beneath a top is part of the loss function, and not of the model.

    It is if any of these rules holds:

    1. It is an `expand`. Its input may then prove to be a shared parameter, as the scale that
       `torch.distributions` broadcasts does.
    2. It starts a chain of one-input functions that holds a nonlinear one, such as a link: the
       `sigmoid` in log(sigmoid(z)).
    3. It leads to a named node: the addition in log(1 + (z − y)²).
    4. It has several inputs, with a source in common: the addition in log(exp(z) + exp(−z)).
    5. It has a source in common with a pending node: the negation in
       log(sigmoid(z)) + log(sigmoid(−z)). Both parts then end at the same output z.

    So the addition in log(exp(z₁) + exp(z₂)), of separate predictors, belongs to the model, and its
    curvature is dropped. The graph does not tell it from an addition within a net.

    Args:
        demoted: squares and likelihoods that do not count as named.
        inputs_of_named: the inputs of the named nodes found so far. They belong to the model.
        pending: the nodes that the walk has reached, and has yet to visit.
    """
    if nodes.role(node) is Role.EXPAND:
        return True
    if _starts_nonlinear_chain(graph, node, inputs_of_named):
        return True
    if _leads_to_named(graph, node, demoted, _SEARCH_DEPTH):
        return True
    sources_by_input = [row_sources(graph, edge.node) for edge in row_inputs(graph, node)]
    if len(sources_by_input) > 1 and set.intersection(*sources_by_input):
        return True
    sources_of_pending = {source for other in pending for source in row_sources(graph, other)}
    return any(sources & sources_of_pending for sources in sources_by_input)


def _starts_nonlinear_chain(graph: Graph, node: Node, inputs_of_named: Container[Node]) -> bool:
    """Whether the chain of one-input row functions from here down holds a nonlinear one.

    The chain passes through indexing, as in log(softmax(z)[rows, labels]). It ends at a sum, so
    that in cosh(tanh(h).sum(1) − y) the `tanh` stays in the model.
    """
    while node not in inputs_of_named:
        inputs = graph.live_inputs(node)
        if len(inputs) != 1:
            return False
        role = nodes.role(node)
        if role is Role.SUM:
            return False
        if role is not Role.GATHER and not row_inputs(graph, node):
            return False
        if not graph.is_linear(node):
            return True
        node = inputs[0].node
    return False


def _leads_to_named(graph: Graph, node: Node, demoted: Container[Node], depth: int) -> bool:
    """Whether a named node lies within `depth` row-by-row operations beneath this one."""
    if depth == 0:
        return False
    for edge in row_inputs(graph, node):
        below = edge.node
        is_named = below not in demoted and (
            is_read_as_square(below) or likelihood_input(graph, below) is not None
        )
        if is_named or _leads_to_named(graph, below, demoted, depth - 1):
            return True
    return False


def row_sources(
    graph: Graph, node: Node, stops: Container[Node] = (), depth: int = _SEARCH_DEPTH
) -> set[Node]:
    """The node's sources within `depth` operations. The search does not go beneath `stops`."""
    sources = {node}
    if depth > 0 and node not in stops:
        for edge in row_inputs(graph, node):
            sources |= row_sources(graph, edge.node, stops, depth - 1)
    return sources
