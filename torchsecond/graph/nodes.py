"""Questions about single nodes of torch's autograd graph.

A node is the `grad_fn` of an operation. Its class is named after the operation, as `MulBackward0`
is, and it keeps what its backward pass needs in attributes such as `_saved_self`. These names are
private to torch, so tests/test_node_names.py checks them against the installed version. This is
the only module that knows the class names: the others ask for a node's `Role`.

"Input" and "output" always refer to the forward operation. An *edge* (torch's `GradientEdge`) is
one output of one node, and so stands for one tensor of the forward pass.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from functools import cache, reduce
from typing import Any, TypeVar, overload

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge

# torch's own type lacks the private attributes that are read here.
Node = Any

_Value = TypeVar("_Value")


class Role(Enum):
    """What a node computes, as far as this package needs to know."""

    LEAF = auto()  # a tensor that requires grad and has no history, such as a parameter
    RESHAPE = auto()  # keeps the entries and their order
    TRANSPOSE = auto()
    SELECT = auto()  # keeps each entry at most once
    GATHER = auto()  # may take an entry many times
    EXPAND = auto()
    JOIN = auto()
    ADD = auto()
    MASK = auto()  # chooses each entry from one of two sources
    SUM = auto()
    LINEAR = auto()  # any other linear map
    OVERWRITE = auto()  # an operation in place on a view, which may be anything
    DIVIDE = auto()
    MULTIPLY = auto()
    INNER_PRODUCT = auto()
    MATMUL = auto()
    AFFINE = auto()  # a matrix product plus a bias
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


# The names of the node classes, without their suffix "Backward0", "Backward1" and so on.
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
    Role.LINEAR: (
        "IndexPut IndexAdd ScatterAdd Cumsum Flip Roll Trace Tril Triu Conj ConjPhysical "
        "ViewAsReal Copy ConstantPadNd SelectBackward SliceBackward"
    ),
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
    # Any operation that torch tags as pointwise gets this role too, without being listed.
    Role.ENTRYWISE: (
        "BinaryCrossEntropyWithLogits SoftMarginLoss Softplus LogSigmoid Logaddexp Gelu Elu Mish "
        "Xlogy"
    ),
    Role.FACTORISATION: (
        "LinalgSlogdet LinalgDet LinalgCholeskyEx LinalgEigh LinalgEig LinalgSvd LinalgLuFactorEx"
    ),
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# The names under which the various products save their first factor, and their second.
_FACTOR_NAMES = (("mat1", "mat", "batch1", "self"), ("mat2", "vec", "batch2", "tensor", "other"))
# How torch saves reduction="mean".
_MEAN_REDUCTION = 1

VIEWS = frozenset({Role.RESHAPE, Role.TRANSPOSE, Role.SELECT})
PRODUCTS = frozenset({Role.MULTIPLY, Role.INNER_PRODUCT, Role.MATMUL})
_ARITHMETIC = frozenset({Role.ADD, Role.MULTIPLY, Role.DIVIDE, Role.POWER, Role.SQRT})
ENTRYWISE = _ARITHMETIC | {Role.MASK, Role.ABS, Role.KINK, Role.ENTRYWISE}
_REARRANGEMENTS = VIEWS | {Role.GATHER, Role.EXPAND, Role.JOIN}
# Linear, up to a constant, whichever of their inputs depend on the parameters.
ALWAYS_LINEAR = _REARRANGEMENTS | {Role.ADD, Role.MASK, Role.SUM, Role.LINEAR}


@cache
def _stem(node_class: type) -> str:
    """The class name without its suffix: "MseLoss" for `MseLossBackward0`."""
    return re.sub(r"Backward(s|\d*)$", "", node_class.__name__)


def _operation_name(node_class: type) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", _stem(node_class)).lower()


def _is_tagged_pointwise(node_class: type) -> bool:
    operator: Any = getattr(torch.ops.aten, _operation_name(node_class), None)
    if not operator:
        return False
    overloads = [getattr(operator, name) for name in operator.overloads()]
    return any(torch.Tag.pointwise in overload.tags for overload in overloads)


@cache
def _role_of_class(node_class: type) -> Role:
    stem = _stem(node_class)
    if issubclass(node_class, BackwardCFunction):
        return Role.CHECKPOINT if stem == "CheckpointFunction" else Role.OTHER
    if stem in _ROLES:
        return _ROLES[stem]
    return Role.ENTRYWISE if _is_tagged_pointwise(node_class) else Role.OTHER


def role(node: Node) -> Role:
    return _role_of_class(node.__class__)


def operation(node: Node) -> str:
    """The node's operation as a user would name it, such as "mse_loss"."""
    return _operation_name(node.__class__)


def is_custom(node: Node) -> bool:
    """Whether the backward pass is code from outside torch, which autograd may not see into."""
    return isinstance(node, BackwardCFunction) or "CppNode" in node.name()


def is_view(node: Node) -> bool:
    return role(node) in VIEWS


def only_moves_entries(node: Node) -> bool:
    """Whether the node is a view, a broadcast or a complex conjugate."""
    if is_view(node) or role(node) is Role.EXPAND:
        return True
    return _stem(node.__class__) in ("Conj", "ConjPhysical")


def conjugates_first_factor(node: Node) -> bool:
    return _stem(node.__class__) == "Vdot"


def is_gather_along_dimension(node: Node) -> bool:
    """Whether it is `torch.gather`, which may pick within each row."""
    return _stem(node.__class__) == "Gather"


def backward(node: Node, gradient: Tensor) -> tuple[Tensor, ...]:
    """Run the backward pass of this one node, and return the gradient in each of its inputs.

    Unlike autograd's engine, this does not sum the gradient of a broadcast input to that input's
    shape. The entry for a constant input may be None.
    """
    gradients = node(gradient)
    return (gradients,) if isinstance(gradients, Tensor) else gradients


@overload
def plain(value: Tensor) -> Tensor: ...
@overload
def plain(value: _Value) -> _Value: ...
def plain(value: object) -> object:
    """A tensor subclass as an ordinary tensor in the same graph. Anything else is unchanged.

    A user's subclass may redefine operations that are used here, such as indexing.
    """
    if isinstance(value, Tensor) and type(value) not in (Tensor, torch.nn.Parameter):
        with torch.enable_grad():
            return Tensor.as_subclass(value, Tensor)
    return value


def saves(node: Node, name: str) -> bool:
    """Whether the node's class saves an argument of this name for its backward pass."""
    return hasattr(node.__class__, f"_saved_{name}")


def saved(node: Node, *names: str) -> Any:
    """The value of the first of these names that the node's class saves. It must save one."""
    for name in names:
        if saves(node, name):
            return plain(getattr(node, f"_saved_{name}"))
    raise RuntimeError(
        f"In torch {torch.__version__}, {node.name()} does not save `{names[0]}`, which "
        "torchsecond reads. Please report this. Meanwhile use LBFGS or Newton, or an earlier torch."
    )


def all_saved(node: Node) -> list[object]:
    """Everything that the node saved for its backward pass."""
    if isinstance(node, BackwardCFunction):
        return [plain(tensor) for tensor in node.saved_tensors]  # type: ignore[attr-defined]
    return [plain(getattr(node, name)) for name in dir(node) if name.startswith("_saved_")]


def saved_alpha(node: Node) -> float:
    """The argument `alpha` of `add`, `addmm` and the like; 1 for an operation that has none."""
    return saved(node, "alpha") if saves(node, "alpha") else 1


def saved_factor(node: Node, side: int) -> Tensor:
    """A product's first factor for side 0, and its second for side 1."""
    return saved(node, *_FACTOR_NAMES[side])


def saved_dims(node: Node, ndim: int) -> list[int]:
    """The dimensions that the node works along, as negative indices into its input's `ndim`."""
    dims = saved(node, "dim") if saves(node, "dim") else None
    if isinstance(dims, int):
        dims = [dims]
    elif not dims:
        dims = range(ndim)
    # torch returns a negative dimension as an unsigned 64-bit integer.
    signed = [dim - 2**64 if dim >= 2**63 else dim for dim in dims]
    ndim = max(ndim, 1)
    return [dim % ndim - ndim for dim in signed]


def takes_mean(node: Node) -> bool:
    """Whether a loss function was called with reduction="mean"."""
    return saved(node, "reduction") == _MEAN_REDUCTION


def output_count(node: Node) -> int:
    # The inputs of the backward pass, which torch describes, are the outputs of the forward one.
    return len(node._input_metadata)


def output_shape(node: Node, index: int = 0) -> Sequence[int]:
    outputs = node._input_metadata
    return outputs[index].shape if outputs else ()


def output_dtype(node: Node) -> torch.dtype:
    """The dtype of the node's output, or the widest if it has several."""
    dtypes = [output.dtype for output in node._input_metadata]
    return reduce(torch.promote_types, dtypes, torch.bool)


def shape(value: Tensor | GradientEdge) -> Sequence[int]:
    return value.shape if isinstance(value, Tensor) else output_shape(value.node, value.output_nr)


def size(edge: GradientEdge) -> int:
    return math.prod(shape(edge))


def dtype(edge: GradientEdge) -> torch.dtype:
    node: Node = edge.node
    return node._input_metadata[edge.output_nr].dtype


def key(edge: GradientEdge) -> tuple[Node, int]:
    """What identifies an edge. One that torch has made may hold a third field, to be ignored."""
    return edge.node, edge.output_nr


def walk(roots: Iterable[Node], known: Iterable[Node] = ()) -> Iterator[Node]:
    """The roots and all nodes beneath them, each after its inputs. It stops at `known` nodes."""
    seen = {None, *known}
    stack = [(root, False) for root in roots]
    while stack:
        node, inputs_are_done = stack.pop()
        if inputs_are_done:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((child, False) for child, _ in node.next_functions)
