"""Tells whether two values in a graph are the same function of the parameters.

`(z - y) * (z - y)` is a square, although its factors are different nodes. A product a·b is not,
even at a point where a and b happen to be equal. So the graphs beneath the factors are compared.
"""

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Node
from torchsecond.linalg.vectors import random_like


def are_same_function(
    first: GradientEdge, second: GradientEdge, like: Tensor, conjugate: bool, transpose: bool
) -> bool:
    """Whether the second value is computed as the first is. The caller must also compare values.

    Each is followed down through any views. The two chains of views must pick the same entries,
    which is tested by sending one random tensor back through both. Beneath the views must lie the
    same operations on the same constants.

    Args:
        like: the first value.
        conjugate: compare the second with the first's complex conjugate.
        transpose: compare the second with the first's transpose.
    """
    if nodes.key(first) == nodes.key(second) and not transpose and not like.is_complex():
        return True
    probe = random_like(like.detach(), seed=0)
    other_probe = probe.conj() if conjugate else probe
    if transpose:
        other_probe = other_probe.mT
    first, probe = _beneath_views(first, probe)
    second, other_probe = _beneath_views(second, other_probe)
    if not torch.equal(probe, other_probe):
        return False
    return _are_same_operations(nodes.key(first), nodes.key(second))


def _beneath_views(edge: GradientEdge, probe: Tensor) -> tuple[GradientEdge, Tensor]:
    """The edge beneath any operations that only move entries, and the probe pulled back to it."""
    while nodes.only_moves_entries(edge.node) and nodes.output_count(edge.node) == 1:
        node: Node = edge.node
        with torch.no_grad():
            probe = nodes.backward(node, probe.resolve_conj())[0]
        edge = GradientEdge(*node.next_functions[0])
    return edge, probe


def _are_same_operations(first: tuple[Node, int], second: tuple[Node, int]) -> bool:
    """Whether the graphs beneath two (node, output index) pairs match, node for node."""
    pending = [(first, second)]
    compared: set[tuple[Node, Node]] = set()
    while pending:
        (node, output), (other, other_output) = pending.pop()
        if output != other_output:
            return False
        if node is other or (node, other) in compared:
            continue
        # A parameter has just one node, so two leaves are two parameters.
        if type(node) is not type(other) or nodes.role(node) is nodes.Role.LEAF:
            return False
        if not _are_equal(nodes.all_saved(node), nodes.all_saved(other)):
            return False
        if len(node.next_functions) != len(other.next_functions):
            return False
        compared.add((node, other))
        pending.extend(zip(node.next_functions, other.next_functions))
    return True


def _are_equal(first: object, second: object) -> bool:
    """Compare what two nodes have saved: tensors, plain values, and sequences of them."""
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first is second or torch.equal(first.to_dense(), second.to_dense())
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_are_equal, first, second))
    return type(first) is type(second) and bool(first == second)
