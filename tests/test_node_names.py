"""Checks that the installed torch has the private autograd node names that the package uses."""

import ast
import re

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.conftest import ROOT
from torchsecond.graph import nodes

# What the package reads from each kind of node.
SAVED = {
    "Abs": "self",
    "Addmm": "alpha beta mat1 mat2",
    "Addmv": "alpha beta mat vec",
    "Baddbmm": "alpha beta batch1 batch2",
    "BinaryCrossEntropy": "self weight reduction",
    "Bmm": "self mat2",
    "Convolution": "input groups transposed padding stride dilation",
    "Dist": "self other p result",
    "Dot": "self tensor",
    "HuberLoss": "self target delta reduction",
    "LinalgVectorNorm": "self ord dim result",
    "LogSoftmax": "dim result",
    "Logsumexp": "self dim result",
    "Mm": "self mat2",
    "MseLoss": "self target reduction",
    "Mul": "other",
    "Mv": "self vec",
    "Norm": "self p result",
    "Pow": "self exponent",
    "Rsub": "alpha",
    "SmoothL1Loss": "self target beta reduction",
    "Vdot": "self other",
}


def node_classes(stem):
    names = [
        name
        for name in dir(torch._C._functions)
        if re.fullmatch(rf"{stem}(Backward(s|\d*))?", name)
    ]
    return [getattr(torch._C._functions, name) for name in names]


@pytest.mark.parametrize("stem", nodes._ROLES)
def test_each_name_with_a_role_is_a_node_of_torch(stem):
    assert node_classes(stem)


@pytest.mark.parametrize("stem", SAVED)
def test_each_node_saves_what_is_read_from_it(stem):
    classes = node_classes(stem)
    assert classes
    for kind in classes:
        assert not [name for name in SAVED[stem].split() if not hasattr(kind, f"_saved_{name}")]


def test_the_table_has_every_name_that_the_package_reads():
    read = {name for names in nodes._FACTOR_NAMES for name in names}
    for path in (ROOT / "torchsecond").rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(call, ast.Call) and re.fullmatch(
                r"(nodes\.)?save[ds]", ast.unparse(call.func)
            ):
                read |= {arg.value for arg in call.args if isinstance(arg, ast.Constant)}
    assert read == {name for names in SAVED.values() for name in names.split()}


def test_names_that_only_some_nodes_of_a_kind_save():
    x = torch.ones(2, 2, requires_grad=True)
    assert nodes.saved_alpha(torch.add(x, x, alpha=3).grad_fn) == 3
    assert nodes.saved_alpha(torch.sub(x, x, alpha=3).grad_fn) == 3
    assert nodes.saved_factor((x * x).grad_fn, 0) is x
    assert nodes.saved_dims(torch.ops.aten.norm(x, 2, [1]).grad_fn, 2) == [-1]


def test_names_that_are_not_in_torchs_list_of_nodes():
    x = torch.ones(2, requires_grad=True)
    assert nodes.role(checkpoint(torch.sin, x, use_reentrant=True).grad_fn) is nodes.Role.CHECKPOINT
    assert nodes.role(x.sin().grad_fn) is nodes.Role.ENTRYWISE


def test_a_name_that_torch_lacks_is_an_error():
    node = torch.ones(2, requires_grad=True).sin().grad_fn
    with pytest.raises(RuntimeError, match="SinBackward0 does not save `exponent`"):
        nodes.saved(node, "exponent")
