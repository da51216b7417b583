"""Everything that is known about the names of torch's autograd nodes."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from functools import cache, reduce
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
    GATHER = auto()  # may take an entry many times
    EXPAND = auto()
    JOIN = auto()
    ADD = auto()
    MASK = auto()
    SUM = auto()
    LINEAR = auto()  # any other linear map
    OVERWRITE = auto()  # an operation in place on a view, which may be anything
    DIVIDE = auto()
    MULTIPLY = auto()
    INNER_PRODUCT = auto()
    MATMUL = auto()
    AFFINE = auto()
    CONVOLUTION = auto()
    POWER = auto()
    SQRT = auto()
    ABS = auto()
    KINK = auto()  # piecewise linear
    NORM = auto()
    DISTANCE = auto()
    SOFTMAX = auto()
    LOGSUMEXP = auto()
    LOG_SOFTMAX = auto()
    MSE = auto()
    HUBER = auto()
    BCE = auto()
    ENTRYWISE = auto()  # any other function of each entry alone, with or without a sum
    FACTORISATION = auto()
    CHECKPOINT = auto()  # the reentrant kind, which hides its graph
    OTHER = auto()


_NAMES = {
    Role.LEAF: "AccumulateGrad",
    Role.RESHAPE: "View UnsafeView ReshapeAlias Squeeze Unsqueeze Alias Clone ToCopy",
    Role.TRANSPOSE: "T Transpose Permute",
    Role.SELECT: "Select Slice Unbind Split UnsafeSplit SplitWithSizes Diagonal",
    Role.GATHER: "Index IndexSelect Gather Take Embedding MaskedSelect Repeat",
    Role.EXPAND: "Expand",
    Role.JOIN: "Cat Stack",
    Role.ADD: "Add Sub Rsub Neg",
    Role.MASK: "MaskedFill Where",
    Role.SUM: "Sum Nansum Mean NllLoss NllLoss2D",
    Role.LINEAR: "IndexPut IndexAdd ScatterAdd Cumsum Flip Roll Trace Tril Triu Conj ConjPhysical ViewAsReal Copy "
    "ConstantPadNd SelectBackward SliceBackward",
    Role.OVERWRITE: "CopySlices",
    Role.DIVIDE: "Div",
    Role.MULTIPLY: "Mul",
    Role.INNER_PRODUCT: "Dot Vdot",
    Role.MATMUL: "Mm Mv Bmm",
    Role.AFFINE: "Addmm Addmv Baddbmm",
    Role.CONVOLUTION: "Convolution",
    Role.POWER: "Pow",
    Role.SQRT: "Sqrt",
    Role.ABS: "Abs",
    Role.KINK: "Clamp ClampMin ClampMax Relu LeakyRelu Hardtanh Maximum Minimum",
    Role.NORM: "LinalgVectorNorm Norm",
    Role.DISTANCE: "Dist",
    Role.SOFTMAX: "Softmax",
    Role.LOGSUMEXP: "Logsumexp",
    Role.LOG_SOFTMAX: "LogSoftmax",
    Role.MSE: "MseLoss",
    Role.HUBER: "HuberLoss SmoothL1Loss",
    Role.BCE: "BinaryCrossEntropy",
    # torch tags most of these itself.
    Role.ENTRYWISE: "BinaryCrossEntropyWithLogits SoftMarginLoss Softplus LogSigmoid Logaddexp Gelu Elu Mish Xlogy",
    Role.FACTORISATION: "LinalgSlogdet LinalgDet LinalgCholeskyEx LinalgEigh LinalgEig LinalgSvd LinalgLuFactorEx",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# The saved factors of a product go by different names in different nodes.
_FACTOR_NAMES = (("mat1", "mat", "batch1", "self"), ("mat2", "vec", "batch2", "tensor", "other"))
_MEAN_REDUCTION = 1

VIEWS = frozenset({Role.RESHAPE, Role.TRANSPOSE, Role.SELECT})
PRODUCTS = frozenset({Role.MULTIPLY, Role.INNER_PRODUCT, Role.MATMUL})
ENTRYWISE = frozenset(
    {
        Role.ADD,
        Role.MASK,
        Role.DIVIDE,
        Role.MULTIPLY,
        Role.POWER,
        Role.SQRT,
        Role.ABS,
        Role.KINK,
        Role.ENTRYWISE,
    }
)
ALWAYS_LINEAR = VIEWS | {
    Role.GATHER,
    Role.EXPAND,
    Role.JOIN,
    Role.ADD,
    Role.MASK,
    Role.SUM,
    Role.LINEAR,
}


@cache
def _stem(kind: type) -> str:
    return re.sub(r"Backward(s|\d*)$", "", kind.__name__)


@cache
def _role(kind: Any) -> Role:
    if issubclass(kind, BackwardCFunction):
        return Role.CHECKPOINT if _stem(kind) == "CheckpointFunction" else Role.OTHER
    packet: Any = getattr(torch.ops.aten, _operation(kind), None)
    overloads = [getattr(packet, name) for name in packet.overloads()] if packet else []
    pointwise = any(torch.Tag.pointwise in overload.tags for overload in overloads)
    return _ROLES.get(_stem(kind), Role.ENTRYWISE if pointwise else Role.OTHER)


def _operation(kind: Any) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", _stem(kind)).lower()


def role(node: Node) -> Role:
    return _role(node.__class__)


def operation(node: Node) -> str:
    """The node's operation, as a user would name it."""
    return _operation(node.__class__)


def is_custom(node: Node) -> bool:
    """Whether the backward pass is code from outside torch, which autograd may not see into."""
    return isinstance(node, BackwardCFunction) or "CppNode" in node.name()


def is_view(node: Node) -> bool:
    return role(node) in VIEWS


def only_moves_entries(node: Node) -> bool:
    """Whether the node is a view, a broadcast or a complex conjugate."""
    return (
        is_view(node)
        or role(node) is Role.EXPAND
        or _stem(node.__class__) in ("Conj", "ConjPhysical")
    )


def conjugates_first_factor(node: Node) -> bool:
    return _stem(node.__class__) == "Vdot"


def is_gather_along_dimension(node: Node) -> bool:
    """Whether it is `torch.gather`, which may pick within each row."""
    return _stem(node.__class__) == "Gather"


def all_saved(node: Node) -> list[Any]:
    """Everything that the node saved for its backward pass."""
    if isinstance(node, BackwardCFunction):
        return [plain(tensor) for tensor in node.saved_tensors]  # type: ignore[attr-defined]
    return [plain(getattr(node, name)) for name in dir(node) if name.startswith("_saved_")]


def saved(node: Node, *names: str) -> Any:
    """The first of these that the node's class saves for its backward pass. It must save one."""
    for name in names:
        if saves(node, name):
            return plain(getattr(node, f"_saved_{name}"))
    raise RuntimeError(
        f"In torch {torch.__version__}, {node.name()} does not save `{names[0]}`, which torchsecond reads. "
        "Please report this. Meanwhile use LBFGS or Newton, or an earlier torch."
    )


def saves(node: Node, name: str) -> bool:
    return hasattr(node.__class__, f"_saved_{name}")


def saved_alpha(node: Node) -> Any:
    """The factor of `add`, `addmm` and the like; 1 for an operation that has none."""
    return saved(node, "alpha") if saves(node, "alpha") else 1


def plain(value: Any) -> Any:
    """The same tensor, in the same graph, without the rules of any subclass."""
    if isinstance(value, Tensor) and type(value) not in (Tensor, torch.nn.Parameter):
        with torch.enable_grad():
            return Tensor.as_subclass(value, Tensor)
    return value


def saved_factor(node: Node, side: int) -> Tensor:
    return saved(node, *_FACTOR_NAMES[side])


def saved_dims(node: Node, ndim: int) -> list[int]:
    """The dimensions that the node works along, counted from the end."""
    dims = saved(node, "dim") if saves(node, "dim") else None
    dims = [dims] if isinstance(dims, int) else dims or range(ndim)
    # Negative dimensions come back as unsigned 64-bit integers.
    return [(dim - 2**64 if dim >= 2**63 else dim) % max(ndim, 1) - max(ndim, 1) for dim in dims]


def takes_mean(node: Node) -> bool:
    return saved(node, "reduction") == _MEAN_REDUCTION


def output_count(node: Node) -> int:
    return len(node._input_metadata)


def output_shape(node: Node, index: int = 0) -> Sequence[int]:
    outputs = node._input_metadata
    return outputs[index].shape if outputs else ()


def output_dtype(node: Node) -> torch.dtype:
    """The widest, if the node has several outputs."""
    dtypes = [output.dtype for output in node._input_metadata]
    return reduce(torch.promote_types, dtypes, torch.bool)


def shape(value: Tensor | GradientEdge) -> Sequence[int]:
    return value.shape if isinstance(value, Tensor) else output_shape(value.node, value.output_nr)


def size(edge: GradientEdge) -> int:
    return math.prod(shape(edge))


def key(edge: GradientEdge) -> tuple[Node, int]:
    return edge.node, edge.output_nr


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
