"""Whether two values in a graph are the same function of the parameters, and not merely equal just now."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Node
from torchsecond.graph.terms import listed
from torchsecond.linalg.vectors import random_like


def are_same_function(
    first: GradientEdge, second: GradientEdge, like: Tensor, conjugate: bool, transpose: bool
) -> bool:
    """Whether the second value is computed just as the first is. The caller must also find the two equal.

    Each is followed down through any views of it. The views must pick the same entries, which a probe that is sent
    back through both shows, and what lies beneath them must be the same operations on the same constants.

    Args:
        like: the first value.
        conjugate, transpose: the second is to be the first's conjugate, or its transpose, or both.
    """
    if nodes.key(first) == nodes.key(second) and not transpose and not like.is_complex():
        return True
    probe = random_like(like.detach(), 0)
    other_probe = probe.conj() if conjugate else probe
    if transpose:
        other_probe = other_probe.mT
    first, probe = _beneath_views(first, probe)
    second, other_probe = _beneath_views(second, other_probe)
    return torch.equal(probe, other_probe) and _are_same_operations(
        nodes.key(first), nodes.key(second)
    )


def _beneath_views(edge: GradientEdge, probe: Tensor) -> tuple[GradientEdge, Tensor]:
    """The edge below a chain of operations that only pick or move entries, and the probe as it arrives there."""
    while nodes.only_moves_entries(edge.node) and nodes.output_count(edge.node) == 1:
        node: Node = edge.node
        with torch.no_grad():
            probe = listed(node(probe.resolve_conj()))[0]
        edge = GradientEdge(*node.next_functions[0])
    return edge, probe


def _are_same_operations(first: tuple[Node, int], second: tuple[Node, int]) -> bool:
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


def _are_equal(first: Any, second: Any) -> bool:
    """For what nodes save: tensors, plain values, and sequences of them."""
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first is second or torch.equal(first.to_dense(), second.to_dense())
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_are_equal, first, second))
    return type(first) is type(second) and bool(first == second)
