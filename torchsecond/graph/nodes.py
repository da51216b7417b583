"""Everything that is known about the names of torch's autograd nodes."""

import re
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge

Node = Any


class Role(Enum):
    LEAF = auto()
    RESHAPE = auto()  # keeps the entries and their order
    TRANSPOSE = auto()
    SELECT = auto()  # keeps each entry at most once
    JOIN = auto()
    ADD = auto()
    LINEAR = auto()  # any other linear map
    DIVIDE = auto()
    MULTIPLY = auto()
    INNER_PRODUCT = auto()
    MATMUL = auto()
    AFFINE = auto()
    CONVOLUTION = auto()
    POWER = auto()
    SQRT = auto()
    ABS = auto()
    NORM = auto()
    DISTANCE = auto()
    EXP = auto()
    LOG = auto()
    CLAMP = auto()
    SIGMOID = auto()
    SOFTMAX = auto()
    LOGSUMEXP = auto()
    LOG_SOFTMAX = auto()
    MSE = auto()
    HUBER = auto()
    BCE = auto()
    CONVEX = auto()  # an elementwise convex loss of its first input
    OTHER = auto()


_NAMES = {
    Role.LEAF: "AccumulateGrad",
    Role.RESHAPE: "View UnsafeView Reshape ReshapeAlias Squeeze Unsqueeze Alias Clone ToCopy",
    Role.TRANSPOSE: "T Transpose Permute",
    Role.SELECT: "Select Slice Unbind Split SplitWithSizes Diagonal",
    Role.JOIN: "Cat Stack",
    Role.ADD: "Add Sub Rsub",
    Role.LINEAR: "Sum Nansum Mean Neg Expand Repeat Index IndexSelect IndexPut IndexAdd Gather MaskedSelect "
    "MaskedFill Where Cumsum Flip Trace Tril Triu NllLoss NllLoss2D Conj ConjPhysical ViewAsReal CopySlices Copy",
    Role.DIVIDE: "Div",
    Role.MULTIPLY: "Mul",
    Role.INNER_PRODUCT: "Dot Vdot Bmm",
    Role.MATMUL: "Mm Mv",
    Role.AFFINE: "Addmm Addmv",
    Role.CONVOLUTION: "Convolution",
    Role.POWER: "Pow",
    Role.SQRT: "Sqrt",
    Role.ABS: "Abs",
    Role.NORM: "LinalgVectorNorm Norm",
    Role.DISTANCE: "Dist",
    Role.EXP: "Exp",
    Role.LOG: "Log Log1P",
    Role.CLAMP: "Clamp ClampMin ClampMax",
    Role.SIGMOID: "Sigmoid",
    Role.SOFTMAX: "Softmax",
    Role.LOGSUMEXP: "Logsumexp",
    Role.LOG_SOFTMAX: "LogSoftmax",
    Role.MSE: "MseLoss",
    Role.HUBER: "HuberLoss SmoothL1Loss",
    Role.BCE: "BinaryCrossEntropy",
    Role.CONVEX: "BinaryCrossEntropyWithLogits Softplus LogSigmoid SoftMarginLoss Logaddexp",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# The saved factors of a product go by different names in different nodes.
_FACTOR_NAMES = (("mat1", "mat", "self"), ("mat2", "vec", "tensor", "other"))
_MEAN_REDUCTION = 1


@cache
def _stem(kind: type) -> str:
    return re.sub(r"Backward(s|\d*)$", "", kind.__name__)


@cache
def _role(kind: Any) -> Role:
    return Role.OTHER if issubclass(kind, BackwardCFunction) else _ROLES.get(_stem(kind), Role.OTHER)


def role(node: Node) -> Role:
    return _role(node.__class__)


def operation(node: Node) -> str:
    """The node's operation, as a user would name it."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", _stem(node.__class__)).lower()


def is_custom(node: Node) -> bool:
    """Whether the backward pass is code from outside torch, which autograd may not see into."""
    return isinstance(node, BackwardCFunction) or "CppNode" in node.name()


def is_view(node: Node) -> bool:
    return role(node) in (Role.RESHAPE, Role.TRANSPOSE, Role.SELECT)


def saved(node: Node, *names: str) -> Any:
    """The first of these that the node saved for its backward pass, or None."""
    for name in names:
        if hasattr(node.__class__, f"_saved_{name}"):
            return getattr(node, f"_saved_{name}")
    return None


def saved_factor(node: Node, side: int) -> Tensor:
    return saved(node, *_FACTOR_NAMES[side])


def saved_dims(node: Node, ndim: int) -> list[int]:
    """The dimensions that the node works along, counted from the end."""
    dims = saved(node, "dim")
    dims = [dims] if isinstance(dims, int) else dims or range(ndim)
    # Negative dimensions come back as unsigned 64-bit integers.
    return [(dim - 2**64 if dim >= 2**63 else dim) % max(ndim, 1) - max(ndim, 1) for dim in dims]


def takes_mean(node: Node) -> bool:
    return saved(node, "reduction") == _MEAN_REDUCTION


def output_shape(node: Node, index: int = 0) -> Sequence[int]:
    outputs = node._input_metadata
    return outputs[index].shape if outputs else ()


def shape(value: Tensor | GradientEdge) -> Sequence[int]:
    return value.shape if isinstance(value, Tensor) else output_shape(value.node, value.output_nr)


def dtype(edge: GradientEdge) -> torch.dtype:
    node: Node = edge.node
    return node._input_metadata[edge.output_nr].dtype


def walk(roots: Iterable[Node], known: Iterable[Node] = ()) -> Iterator[Node]:
    """Each node below the roots once, after all the nodes that feed it."""
    seen = {None, *known}
    stack = [(root, False) for root in roots]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((child, False) for child, _ in node.next_functions)


class Graph:
    """The part of an autograd graph that depends on the given parameters."""

    def __init__(self, roots: Sequence[GradientEdge], parameters: Sequence[Tensor]) -> None:
        self._positions = {id(tensor): index for index, tensor in enumerate(parameters)}
        self.leaves: dict[Node, int] = {}
        """The position of each parameter's node."""
        self.inputs: dict[Node, list[GradientEdge | None]] = {}
        """Each node's inputs, with None for those that do not depend on the parameters."""
        self.extend(roots)

    def extend(self, roots: Sequence[GradientEdge]) -> None:
        for node in walk((root.node for root in roots), known=self.inputs):
            inputs = [GradientEdge(*edge) if edge[0] in self.inputs else None for edge in node.next_functions]
            if role(node) is Role.LEAF and id(node.variable) in self._positions:
                self.leaves[node] = self._positions[id(node.variable)]
            if node in self.leaves or any(inputs):
                self.inputs[node] = inputs

    def live_inputs(self, node: Node) -> list[GradientEdge]:
        return [edge for edge in self.inputs.get(node, ()) if edge is not None]

    def is_linear(self, node: Node) -> bool:
        kind = role(node)
        if kind in (Role.MULTIPLY, Role.INNER_PRODUCT, Role.MATMUL):
            return len(self.live_inputs(node)) == 1
        if kind is Role.DIVIDE:
            return not any(self.inputs[node][1:])
        return is_view(node) or kind in (Role.JOIN, Role.ADD, Role.LINEAR)

    def softplus_input(self, node: Node) -> GradientEdge | None:
        """z, if the node is log(1 + exp z) written out."""
        if role(node) is not Role.LOG:
            return None
        inner = self.live_inputs(node)[0].node
        if self.is_shift(inner):
            inner = self.live_inputs(inner)[0].node
        return self.live_inputs(inner)[0] if role(inner) is Role.EXP else None

    def probability_under(self, node: Node) -> Node | None:
        """The sigmoid or softmax, if the node is log p or log(1 − p) of one, however guarded or indexed."""
        if role(node) is not Role.LOG:
            return None
        while len(inputs := self.live_inputs(node)) == 1:
            node = inputs[0].node
            if role(node) in (Role.SIGMOID, Role.SOFTMAX):
                return node
            if not (self.is_linear(node) or role(node) is Role.CLAMP):
                break
        return None

    def is_shift(self, node: Node) -> bool:
        """Whether the node adds a constant to ± its input, without broadcasting that input."""
        if role(node) is not Role.ADD or saved(node, "alpha") not in (1, None):
            return False
        inputs = self.live_inputs(node)
        return len(inputs) == 1 and shape(inputs[0]) == output_shape(node)
