"""Which operations work row by row, so that each sample's result comes from that sample alone.

A *row* here is an index into a tensor's first dimension. The answers rest on roles and shapes, and
so are only guesses. `graph.row_curvature` tests them numerically.
"""

from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role

ROW_BY_ROW = (
    nodes.ENTRYWISE
    | nodes.VIEWS
    | {Role.EXPAND, Role.SUM, Role.OVERWRITE}
    | {Role.SOFTMAX, Role.LOG_SOFTMAX, Role.LOGSUMEXP}
    | {Role.MSE, Role.HUBER, Role.BCE}
)


def row_inputs(graph: Graph, node: Node) -> list[GradientEdge]:
    """The node's live inputs whose rows are the node's rows."""
    role = nodes.role(node)
    if role not in ROW_BY_ROW and not nodes.is_gather_along_dimension(node):
        return []
    inputs = graph.live_inputs(node)
    if role is Role.RESHAPE:
        return inputs
    first_dimension = nodes.output_shape(node)[:1]
    return [edge for edge in inputs if nodes.shape(edge)[:1] == first_dimension]


def is_shared_by_rows(edge: GradientEdge, node: Node) -> bool:
    """Whether the node broadcasts this input over all of its rows."""
    role = nodes.role(node)
    if role not in nodes.ENTRYWISE and role is not Role.EXPAND:
        return False
    if nodes.size(edge) >= nodes.size(GradientEdge(node, 0)):
        return False
    input_shape = nodes.shape(edge)
    output_shape = nodes.output_shape(node)
    has_own_rows = len(input_shape) == len(output_shape) and input_shape[0] == output_shape[0]
    return not has_own_rows
