"""What the damping λ multiplies in each coordinate."""

from typing import Any

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.graph.layers import parameters_in_nets
from torchsecond.search.damping_rules import FIRST_DAMPING, unit_free_scale


def damping_scale(kind: str, matrix: GaussNewtonMatrix, state: dict[str, Any]) -> Tensor:
    """The scale for this step. It also sets the first damping in `state`."""
    x = matrix.point.x
    if kind == "identity" or ((in_net := _in_net(matrix, state)) is True and kind == "auto"):
        state["damping"] = state.get("damping") or FIRST_DAMPING * matrix.typical_curvature
        return torch.ones_like(x)
    diagonal = matrix.diagonal(state)
    state["damping"] = state.get("damping") or FIRST_DAMPING
    if kind == "diagonal":
        state["largest"] = torch.maximum(diagonal, state.get("largest", matrix.ridge))
        return torch.where(state["largest"] > 0, state["largest"], matrix.typical_curvature)
    squares = matrix.objective.ranks.mean(matrix.model.residual.square().sum())
    scale = unit_free_scale(diagonal, x, squares, state)
    if isinstance(in_net, Tensor):
        direction = matrix.point.subgradient * in_net
        state["net"] = state.get("net") or matrix.curvature_along(direction) / (float(direction @ direction) or 1)
        scale = torch.where(in_net, state["net"] or 1.0, scale)
    return scale


def _in_net(matrix: GaussNewtonMatrix, state: dict[str, Any]) -> Tensor | bool:
    """Which coordinates belong to a net, or whether all or none do."""
    parameters, ranks, x = matrix.objective.parameters, matrix.objective.ranks, matrix.point.x
    if "in_net" not in state:
        found = parameters_in_nets(matrix.loss.graph)
        state["in_net"] = (
            ranks.mean(x.new_tensor([index in found for index in range(len(parameters.sizes))])) > 0
        ).tolist()
    if len(set(state["in_net"])) == 1:
        return state["in_net"][0]
    return torch.cat(
        [x.new_full((size,), flag, dtype=torch.bool) for size, flag in zip(parameters.sizes, state["in_net"])]
    )
