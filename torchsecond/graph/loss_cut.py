"""Where the loss ends and the model begins.

A walk goes down from the loss through sums, and through functions of one number such as a root. The
first function of many numbers that it meets is a *top*. From there it follows whatever works row by row,
down to the model's outputs. It stops early at a square or at a likelihood with a rule of its own.
Any cut gives a valid Gauss-Newton matrix; this one gives Newton's matrix for a GLM.
"""

from enum import IntEnum
from typing import NoReturn

from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.likelihoods import likelihood_input
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.squares import is_reweighted_square, is_square

# Parameters that all rows share, such as a scale, get their exact curvature, at a pass for each entry.
MOST_SHARED = 16
# How far below a node to look for a square or a likelihood, or for what the node has in common with others.
_LOOK_AHEAD = 6
_ROW_BY_ROW = (
    nodes.ENTRYWISE | nodes.VIEWS | {Role.SOFTMAX, Role.LOG_SOFTMAX, Role.LOGSUMEXP, Role.OVERWRITE}
)
_ROW_BY_ROW |= {Role.EXPAND, Role.SUM, Role.MSE, Role.HUBER, Role.BCE}


def refuse(fault: str, rewrite: str = "") -> NoReturn:
    raise ValueError(
        f"Gauss-Newton curvature needs a smooth loss that is built row by row from a model's outputs, but {fault}. "
        f"{rewrite + '; or use' if rewrite else 'Use'} Newton or HessianFree, which take any smooth loss, or LBFGS."
    )


class _Above(IntEnum):
    """What lies between the loss and a node."""

    SUMS = 0
    SCALARS = 1
    TOP = 2


class LossCut:
    """One walk.

    Args:
        passed_over: squares and likelihoods to treat as ordinary operations, as their weights are negative.
        shallow: take the inputs of the tops as the model's outputs.
        weightless: the nodes that the sums above the tops reach only with a weight of zero.

    Attributes:
        squares: the nodes that are read as squares.
        likelihoods: the nodes with a rule of their own, and the model's output under each.
        tops: the first functions of many numbers, and any other node inside that the loss also takes directly.
        inside: the nodes from the tops down to the outputs.
        outputs: the model's outputs under the tops.
        linear_ends: the outputs of the model in which the loss is only linear.
        shared: the few parameters that enter the loss outside its rows.
        has_empty_part: whether some part of the loss has no weight, or is over no rows, as on an empty shard.
        is_plain: whether the loss is a weighted sum of its squares and likelihoods, and no more.
    """

    def __init__(
        self,
        graph: Graph,
        roots: list[GradientEdge],
        passed_over: set[Node],
        shallow: bool,
        weightless: set[Node],
    ) -> None:
        self.graph, self._passed_over, self._shallow = graph, passed_over, shallow
        self._weightless = weightless
        self.squares: list[Node] = []
        self.likelihoods: dict[Node, GradientEdge] = {}
        self.tops: list[GradientEdge] = []
        self.inside: list[Node] = []
        self.outputs: list[GradientEdge] = []
        self.shared: set[int] = set()
        self.is_plain, self.has_branches, self.has_empty_part = True, False, False
        self._model: set[Node] = set()
        self.linear_ends: list[Node] = []
        self._direct: dict[Node, set[int]] = {}
        self._pending: dict[Node, tuple[_Above, set[int]]] = {}
        for root in roots:
            self._reach(root, _Above.SUMS)
        for node in reversed(graph.order):
            if not self._pending:
                break
            if node in self._pending:
                self._visit(node, *self._pending.pop(node))

    @property
    def named(self) -> list[Node]:
        return [*self.squares, *self.likelihoods]

    @property
    def stops(self) -> list[GradientEdge]:
        """Where one term's gradient must end, so as not to count in another's weight."""
        return [*(GradientEdge(node, 0) for node in self.named), *self.outputs]

    def _reach(self, edge: GradientEdge, above: _Above) -> None:
        if above < _Above.TOP and edge.node in self._weightless:
            self.has_empty_part = True
            return
        if above < _Above.TOP:
            self._direct.setdefault(edge.node, set()).add(edge.output_nr)
        before, numbers = self._pending.get(edge.node, (above, set()))
        self._pending[edge.node] = max(above, before), numbers | {edge.output_nr}

    def _visit(self, node: Node, above: _Above, numbers: set[int]) -> None:
        inputs, role = self.graph.live_inputs(node), nodes.role(node)
        usable = node not in self._passed_over
        if inputs and not any(map(nodes.size, inputs)):
            self.has_empty_part = True
        elif usable and (output := likelihood_input(self.graph, node)):
            self.likelihoods[node] = output
            self._model.add(output.node)
            self.is_plain &= above is _Above.SUMS
        elif self._is_square(node):
            self.squares.append(node)
            self._model.update(edge.node for edge in inputs)
            self.is_plain &= above is _Above.SUMS
        elif above is _Above.TOP:
            self._visit_row_function(node, numbers)
        elif node in self._model or role is Role.LEAF:
            self.is_plain = False
            if role is Role.LEAF:
                self._share(node)
        elif self.graph.is_linear(node):
            self.has_branches |= role is Role.MASK
            for edge in inputs:
                if role is Role.MATMUL and self.graph.viewed_parameter(edge.node) is not None:
                    self.is_plain = False
                    self.linear_ends.append(node)
                else:
                    self._reach(edge, above)
        else:
            self.is_plain = False
            self._visit_first_function(node, inputs)

    def _visit_first_function(self, node: Node, inputs: list[GradientEdge]) -> None:
        role, is_scalar = nodes.role(node), nodes.size(GradientEdge(node, 0)) == 1
        is_form = role is Role.MATMUL and (
            nodes.output_shape(node)[-2:] == (1, 1) or node in self._passed_over
        )
        custom = nodes.is_custom(node) and all(
            nodes.shape(edge) == nodes.output_shape(node) for edge in inputs
        )
        if is_scalar and role in nodes.ENTRYWISE and all(nodes.size(edge) == 1 for edge in inputs):
            for edge in inputs:
                self._reach(edge, _Above.SCALARS)
        elif role in _ROW_BY_ROW or role is Role.INNER_PRODUCT or is_form or custom:
            self._take_in(node)
        elif is_scalar or role is Role.FACTORISATION:
            refuse(f"`{nodes.operation(node)}` has no rows")
        else:
            self.linear_ends.append(
                node
            )  # An output of the model, which adds no curvature this way.

    def _visit_row_function(self, node: Node, numbers: set[int]) -> None:
        if node not in self._model and not self._shallow and self._belongs_to_loss(node):
            return self._take_in(node)
        source = node
        while nodes.is_view(source) or nodes.role(source) is Role.GATHER:
            source = self.graph.live_inputs(source)[0].node
        if nodes.role(source) is Role.FACTORISATION:
            refuse(f"`{nodes.operation(source)}` has no rows")
        self.outputs += [GradientEdge(node, number) for number in sorted(numbers)]
        return None

    def _take_in(self, node: Node) -> None:
        self.inside.append(node)
        self.tops += [GradientEdge(node, number) for number in sorted(self._direct.get(node, ()))]
        self.has_branches |= nodes.role(node) is Role.MASK
        for edge in self.graph.live_inputs(node):
            if not (self._is_broadcast(edge, node) and self._share(edge.node)):
                self._reach(edge, _Above.TOP)

    def _share(self, node: Node) -> bool:
        indices = self.shared.union(self.graph.parameters_beneath([node]))
        few = sum(self.graph.parameters[index].numel() for index in indices) <= MOST_SHARED
        self.shared = indices if few else self.shared
        return few

    def _belongs_to_loss(self, node: Node) -> bool:
        """A function of one output does. One of several is the model's last step, unless the loss uses them too."""
        role, below = nodes.role(node), self._row_inputs(node)
        if (
            role is Role.EXPAND
            or self._bends_one_output(node)
            or self._leads_to_named(node, _LOOK_AHEAD)
        ):
            return True
        families = [self._family(edge.node) for edge in below]
        others = {member for other in self._pending for member in self._family(other)}
        rejoins = len(families) > 1 and bool(set.intersection(*families))
        return rejoins or any(family & others for family in families)

    def _bends_one_output(self, node: Node) -> bool:
        """Whether a chain of functions of one input, from here down, holds one that is not linear."""
        while len(inputs := self.graph.live_inputs(node)) == 1 and node not in self._model:
            role = nodes.role(node)
            if role is not Role.GATHER and (role is Role.SUM or not self._row_inputs(node)):
                break
            if not self.graph.is_linear(node):
                return True
            node = inputs[0].node
        return False

    def _is_square(self, node: Node) -> bool:
        if node in self._passed_over:
            return False
        undoes_root = (
            nodes.role(node) is Role.POWER and nodes.role(node.next_functions[0][0]) is Role.SQRT
        )
        return (is_square(node) and not undoes_root) or is_reweighted_square(node)

    def _is_named(self, node: Node) -> bool:
        return self._is_square(node) or (
            node not in self._passed_over and bool(likelihood_input(self.graph, node))
        )

    def _leads_to_named(self, node: Node, depth: int) -> bool:
        below = [edge.node for edge in self._row_inputs(node)] if depth else []
        return any(
            self._is_named(other) or self._leads_to_named(other, depth - 1) for other in below
        )

    def _family(self, node: Node, depth: int = _LOOK_AHEAD) -> set[Node]:
        """The node, and those from which it is computed row by row."""
        return {node}.union(
            *(self._family(edge.node, depth - 1) for edge in self._row_inputs(node) if depth)
        )

    def _row_inputs(self, node: Node) -> list[GradientEdge]:
        """The inputs whose rows are the node's rows."""
        role, shape = nodes.role(node), nodes.output_shape(node)
        if role not in _ROW_BY_ROW and not nodes.is_gather_along_dimension(node):
            return []
        inputs = (
            [] if node in self.squares or node in self.likelihoods else self.graph.live_inputs(node)
        )
        return [
            edge for edge in inputs if role is Role.RESHAPE or nodes.shape(edge)[:1] == shape[:1]
        ]

    @staticmethod
    def _is_broadcast(edge: GradientEdge, node: Node) -> bool:
        """Whether all rows of the node share this input."""
        inner, outer = nodes.shape(edge), nodes.output_shape(node)
        spreads = nodes.role(node) in nodes.ENTRYWISE or nodes.role(node) is Role.EXPAND
        return (
            spreads
            and nodes.size(edge) < nodes.size(GradientEdge(node, 0))
            and (len(inner), *inner[:1]) != (len(outer), outer[0])
        )

    def squares_with_a_fitted_scale(self) -> list[Node]:
        """Those like ((y − μ)/σ)², with σ in another term too. Read as squares, they give half of σ's curvature."""
        rest = set().union(*map(self._family, [*self.inside, *self.linear_ends])) - {*self.squares}
        ratios = [
            (square, edge.node)
            for square in self.squares
            for edge in self.graph.live_inputs(square)
        ]
        return [
            square
            for square, ratio in ratios
            if nodes.role(ratio) in (Role.DIVIDE, Role.MULTIPLY)
            and len(factors := self._row_inputs(ratio)) == 2
            and any(self._family(edge.node) & rest for edge in factors)
        ]
