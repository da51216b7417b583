"""Decides where, in a graph, the model ends and the loss function begins.

The Gauss-Newton matrix of loss(z(x)) keeps the curvature of the loss in the model's outputs z, and
drops that of z in the parameters x. A closure does not mark z, so a *cut* through its graph must
be chosen. Any cut gives a valid matrix. This one goes down for as long as the loss works sample by
sample ("row by row"), and so gives Newton's matrix for a GLM.

A walk goes down from the loss:

1. It passes through linear operations, such as sums, and through functions of a single number,
   such as the root of a mean. These only give weights to what lies below.
2. It stops at the squares that `cut_rules.is_read_as_square` accepts, and at the likelihoods that
   `graph.likelihoods` knows. These are the *named* nodes, whose curvature has a formula.
3. Any other nonlinear function that works row by row is a *top*. From there the walk follows the
   row-by-row operations that `cut_rules.belongs_to_loss` accepts. Where it ends are the model's
   outputs. `graph.row_curvature` then gets the curvature between tops and outputs from autograd.
4. A nonlinear function that mixes rows counts as the model's last operation. If it has no rows at
   all, as a determinant has none, the loss is refused.

*Above* means nearer to the loss. A node's *weight* is the loss's gradient at that node's output. A
*shared* parameter is one that all rows use alike, such as a noise scale.

With z = model(x) from a last linear layer, and a fitted number s, the walk finds:

    The loss                             Named     Tops    The model's output
    (z - y).square().mean()              square            z - y
    (z - y).square().mean().sqrt()       square            z - y
    (z - y).cosh().log().mean()                    log     z - y
    -z.sigmoid().log().mean()                      log     z
    (s * (z - y).cosh()).mean()                    *       z - y, and s is shared

A square's input serves as the model's output. As the fourth loss shows, a last activation beneath a
top counts as part of the loss, as a link does.
"""

from enum import IntEnum
from typing import NamedTuple

from torch.autograd.graph import GradientEdge

from torchsecond.graph import cut_rules, nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.likelihoods import likelihood_input
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.refusal import refuse_loss
from torchsecond.graph.row_operations import is_shared_by_rows, row_inputs

# Upper bound on the entries of the parameters that all rows share, such as a noise scale. They get
# their exact curvature, which costs passes for each entry.
_MAX_SHARED_ENTRIES = 16


class _Above(IntEnum):
    """What lies between the loss and a node. Of several paths, the highest value counts."""

    ONLY_SUMS = 0
    SCALAR_FUNCTIONS = 1
    A_TOP = 2


class _Arrival(NamedTuple):
    """How the walk has reached a node that it has yet to visit."""

    above: _Above
    output_indices: set[int]
    """Which of the node's outputs were reached. Most nodes have only one."""


class LossCut:
    """The result of one walk, which the constructor makes.

    Args:
        roots: the tensors on which the closure called backward(), as edges.
        demoted: squares and likelihoods to treat as ordinary operations, because an earlier walk
            led `graph.loss_reader` to find their formulas unsuitable, as under a negative weight.
        shallow: take the inputs of the tops as the model's outputs, without going lower. This is
            the fallback if a deeper cut takes in an operation that mixes rows.
        weightless: the nodes that the sums above the tops reach only with a weight of zero.

    Attributes:
        squares: the nodes that are read as squares.
        likelihoods: the known likelihoods, each with the model's output beneath it.
        row_nodes: the nodes from the tops down to, but without, the model's outputs.
        tops: the outputs of `row_nodes` that reach the loss by sums and scalar functions alone.
        outputs: the model's outputs beneath the tops.
        linear_outputs: the model's outputs that the loss only sums, so that they add no curvature.
        shared_parameters: the indices of the few parameters that all rows use alike, or that the
            loss takes without a top or a named node. `graph.shared_curvature` serves these.
        has_branches: whether the walk met `where` or a mask. A part such as |r| may then be one
            piece of a smooth loss, so `graph.row_curvature` does not refuse it.
        has_empty_part: whether a part of the loss has no weight or no rows, as on a rank that has
            no data. Such a loss may be left without terms, and must not be refused for that.
        is_plain: whether the loss is a weighted sum of its named nodes, and no more.
    """

    def __init__(
        self,
        graph: Graph,
        roots: list[GradientEdge],
        demoted: set[Node],
        shallow: bool,
        weightless: set[Node],
    ) -> None:
        self.graph = graph
        self._demoted = demoted
        self._shallow = shallow
        self._weightless = weightless

        self.squares: list[Node] = []
        self.likelihoods: dict[Node, GradientEdge] = {}
        self.tops: list[GradientEdge] = []
        self.row_nodes: list[Node] = []
        self.outputs: list[GradientEdge] = []
        self.linear_outputs: list[Node] = []
        self.shared_parameters: set[int] = set()
        self.has_branches = False
        self.has_empty_part = False
        self.is_plain = True

        # The inputs of named nodes belong to the model, even if the walk reaches them another way.
        self._inputs_of_named: set[Node] = set()
        # For each node, those of its outputs that the walk reached without passing a top.
        self._summed_outputs: dict[Node, set[int]] = {}
        self._pending: dict[Node, _Arrival] = {}
        for root in roots:
            self._reach(root, _Above.ONLY_SUMS)
        # In this order, a node is visited only after all the paths to it have arrived.
        for node in reversed(graph.order):
            if not self._pending:
                break
            if node in self._pending:
                self._visit(node, self._pending.pop(node))

    @property
    def named(self) -> list[Node]:
        return [*self.squares, *self.likelihoods]

    @property
    def stops(self) -> list[GradientEdge]:
        """The named nodes and the model's outputs, at which the reader's backward passes stop.

        What lies beneath one of these is its model. A gradient that went on would add to the
        weight of any other term that lies there.
        """
        return [GradientEdge(node, 0) for node in self.named] + self.outputs

    def row_inputs(self, node: Node) -> list[GradientEdge]:
        """The inputs whose rows are the node's rows. A named node has none."""
        if node in self.squares or node in self.likelihoods:
            return []
        return row_inputs(self.graph, node)

    def row_sources(self, node: Node) -> set[Node]:
        """The node, and those from which it is computed row by row, down to any named node."""
        return cut_rules.row_sources(self.graph, node, stops=self.named)

    def _reach(self, edge: GradientEdge, above: _Above) -> None:
        """Make the edge's node pending, or merge this path with those that reached it before."""
        if above < _Above.A_TOP:
            if edge.node in self._weightless:
                self.has_empty_part = True
                return
            self._summed_outputs.setdefault(edge.node, set()).add(edge.output_nr)
        output_indices = {edge.output_nr}
        if edge.node in self._pending:
            earlier = self._pending[edge.node]
            above = max(above, earlier.above)
            output_indices |= earlier.output_indices
        self._pending[edge.node] = _Arrival(above, output_indices)

    def _visit(self, node: Node, arrival: _Arrival) -> None:
        """Classify the node, and queue its inputs if the walk goes on beneath it."""
        inputs = self.graph.live_inputs(node)
        if inputs and not any(map(nodes.size, inputs)):
            # Every input has zero entries, as in the sum over an empty batch.
            self.has_empty_part = True
        elif self._record_if_named(node, inputs):
            if arrival.above is not _Above.ONLY_SUMS:
                self.is_plain = False
        elif arrival.above is _Above.A_TOP:
            self._visit_beneath_top(node, arrival.output_indices)
        elif nodes.role(node) is Role.LEAF:
            # A parameter that reaches the loss through sums and scalar functions alone. If it is
            # too large to share, it keeps its slope but gets no curvature.
            self.is_plain = False
            self._try_to_share(node)
        elif node in self._inputs_of_named:
            # The loss also sums a named node's input, which adds a slope but no curvature.
            self.is_plain = False
        elif self.graph.is_linear(node):
            self._visit_linear(node, inputs, arrival.above)
        else:
            self.is_plain = False
            self._visit_nonlinear(node, inputs)

    def _record_if_named(self, node: Node, inputs: list[GradientEdge]) -> bool:
        """Record the node if it is a known likelihood or a square, and return whether it is."""
        if node in self._demoted:
            return False
        model_output = likelihood_input(self.graph, node)
        if model_output is not None:
            self.likelihoods[node] = model_output
            self._inputs_of_named.add(model_output.node)
            return True
        if cut_rules.is_read_as_square(node):
            self.squares.append(node)
            self._inputs_of_named.update(edge.node for edge in inputs)
            return True
        return False

    def _visit_linear(self, node: Node, inputs: list[GradientEdge], above: _Above) -> None:
        """Visit a linear node that lies above all tops."""
        role = nodes.role(node)
        if role is Role.MASK:
            self.has_branches = True
        for edge in inputs:
            if role is Role.MATMUL and self.graph.viewed_parameter(edge.node) is not None:
                # Data times a parameter is a linear model, and not one of the loss's sums.
                self.is_plain = False
                self.linear_outputs.append(node)
            else:
                self._reach(edge, above)

    def _visit_nonlinear(self, node: Node, inputs: list[GradientEdge]) -> None:
        """Visit a nonlinear node that is not named, and has no top above it."""
        role = nodes.role(node)
        is_scalar = nodes.size(GradientEdge(node, 0)) == 1
        if is_scalar and role in nodes.ENTRYWISE and all(nodes.size(edge) == 1 for edge in inputs):
            for edge in inputs:
                self._reach(edge, _Above.SCALAR_FUNCTIONS)
        elif cut_rules.can_be_top(node, inputs, self._demoted):
            self._add_row_node(node)
        elif is_scalar or role is Role.FACTORISATION:
            # Such a result, as a determinant is, cannot be divided among the samples.
            refuse_loss(f"`{nodes.operation(node)}` has no rows")
        else:
            # It is not known to work row by row, so it counts as the model's last operation.
            self.linear_outputs.append(node)

    def _visit_beneath_top(self, node: Node, output_indices: set[int]) -> None:
        """Take the node into the loss, or else make it an output of the model."""
        may_descend = not self._shallow and node not in self._inputs_of_named
        if may_descend and cut_rules.belongs_to_loss(
            self.graph, node, self._demoted, self._inputs_of_named, self._pending
        ):
            self._add_row_node(node)
            return
        # Entries of a factorisation, such as a Cholesky factor's diagonal, are not samples.
        source = node
        while nodes.is_view(source) or nodes.role(source) is Role.GATHER:
            source = self.graph.live_inputs(source)[0].node
        if nodes.role(source) is Role.FACTORISATION:
            refuse_loss(f"`{nodes.operation(source)}` has no rows")
        self.outputs += [GradientEdge(node, index) for index in sorted(output_indices)]

    def _add_row_node(self, node: Node) -> None:
        """Take the node into the loss, and queue its inputs, except those of shared parameters."""
        self.row_nodes.append(node)
        summed_outputs = sorted(self._summed_outputs.get(node, ()))
        self.tops += [GradientEdge(node, index) for index in summed_outputs]
        if nodes.role(node) is Role.MASK:
            self.has_branches = True
        for edge in self.graph.live_inputs(node):
            if is_shared_by_rows(edge, node) and self._try_to_share(edge.node):
                continue
            self._reach(edge, _Above.A_TOP)

    def _try_to_share(self, node: Node) -> bool:
        """Record the parameters beneath the node as shared. False if that would make too many."""
        indices = self.shared_parameters.union(self.graph.parameters_beneath([node]))
        entries = sum(self.graph.parameters[index].numel() for index in indices)
        if entries > _MAX_SHARED_ENTRIES:
            return False
        self.shared_parameters = indices
        return True
