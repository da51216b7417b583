"""The scale s in the damping term λ·diag(s), for each value of the `damping` option.

- "identity": s = 1.
- "diagonal": s is the largest diag(JᵀJ) seen so far (Moré 1978).
- "auto": the weights of a net share one scale, as their own diagonal would let idle weights fly
  off. A table of embeddings counts as a net if J has fewer rows than columns. Any other parameter
  takes the scale of `unit_free.py`. On mini-batches, a regression net may take `scale_by_neuron`.

Where s is 1 throughout, λ has the units of a curvature. Otherwise s has those, and λ has none.
"""

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.graph.layers import parameters_in_nets, parameters_in_tables
from torchsecond.jacobian.neurons import constant_by_neuron, neuron_scale
from torchsecond.search.levenberg.rule import FIRST_DAMPING
from torchsecond.search.levenberg.state import DampingState
from torchsecond.search.levenberg.unit_free import (
    RunningMaxima,
    running_maxima,
    size_prices,
    unit_free_scale,
)

# Data count as free of noise once their unexplained share is below this. The share is about
# (1 − R²)/layers², so a table that three layers fit with an R² of 0.99 has 1e-3.
_MAX_SHARE_WITHOUT_NOISE = 3e-4
# The weight of a new measurement in the scale by neuron. They are rare, so each counts for much.
_LATEST_SCALE_WEIGHT = 0.5


def damping_scale(kind: str, matrix: GaussNewtonMatrix, state: DampingState) -> Tensor:
    """The scale for this iteration, by parameter. At the first, it also sets λ in `state`."""
    if kind != "identity" and state.in_net is None:
        state.in_net = _tensors_in_nets(matrix)
    in_net = state.in_net or []

    if kind == "identity" or (kind == "auto" and all(in_net)):
        state.damping = state.damping or FIRST_DAMPING * matrix.typical_curvature
        return torch.ones_like(matrix.point.x)

    state.damping = state.damping or FIRST_DAMPING
    if kind == "diagonal":
        return _largest_diagonal(matrix, state)
    scale = _unit_free(matrix, state, has_net=any(in_net))
    if any(in_net):
        scale = _with_one_scale_for_the_net(scale, in_net, matrix, state)
    return scale


def suits_scale_by_neuron(kind: str, matrix: GaussNewtonMatrix, state: DampingState) -> bool:
    """Whether a mini-batch step takes `scale_by_neuron`.

    A sum of squares with merged outputs needs so much damping that weak neurons would hardly learn
    without it. With one output λ is far lower, and the scale suits only data without noise. A
    softmax gains nothing by it.
    """
    is_net = kind == "auto" and state.has_uniform_scale(kind)
    if not is_net or not matrix.solves_by_neuron or matrix.bounds_curvature:
        return False
    return matrix.merges_squares or state.unexplained_share < _MAX_SHARE_WITHOUT_NOISE


def scale_by_neuron(
    matrix: GaussNewtonMatrix,
    state: DampingState,
    diagonal: Tensor | None,
    short_batch_factor: float,
) -> Tensor:
    """The scale for a net on this batch. It is a running mean of the measurements.

    Args:
        diagonal: that of JᵀJ, if it was measured on this batch. The first call needs one.
        short_batch_factor: a full batch's rows over this one's. A short batch counts for less.
    """
    jacobian = matrix.model.as_stored().jacobian
    ranks = matrix.objective.ranks
    if diagonal is not None:
        measured = neuron_scale(jacobian, diagonal)
        if ranks.count > 1:
            # With a row or none, a rank's J has no layers. So those with the most rows decide.
            weight = measured.new_full((), jacobian.rows == ranks.most(jacobian.rows))
            measured = ranks.mean(weight * measured) / ranks.mean(weight)
        last = measured if state.neuron_scale is None else state.neuron_scale
        state.neuron_scale = last.lerp(measured, _LATEST_SCALE_WEIGHT / short_batch_factor)
    assert state.neuron_scale is not None
    if ranks.count > 1:
        return state.neuron_scale  # Ranks solve with JᵀJ, which takes any scale.
    return constant_by_neuron(jacobian, state.neuron_scale)


def _tensors_in_nets(matrix: GaussNewtonMatrix) -> list[bool]:
    """For each parameter tensor, whether it belongs to a net on any rank.

    A table counts as a net if J has fewer rows than there are parameters. Each of its entries then
    has few rows or none, so diag(JᵀJ) shows what this batch happens to hold, and not their units.
    """
    objective = matrix.objective
    found = parameters_in_nets(matrix.loss.graph)
    if objective.ranks.most(len(matrix.model.residual)) < len(matrix.point.x):
        found |= parameters_in_tables(matrix.loss.graph)
    flags = [index in found for index in range(len(objective.parameters.sizes))]
    return (objective.ranks.mean(matrix.point.x.new_tensor(flags)) > 0).tolist()


def _largest_diagonal(matrix: GaussNewtonMatrix, state: DampingState) -> Tensor:
    previous = matrix.ridge if state.largest_diagonal is None else state.largest_diagonal
    largest = torch.maximum(matrix.diagonal(), previous)
    state.largest_diagonal = largest
    return torch.where(largest > 0, largest, matrix.typical_curvature)


def _unit_free(matrix: GaussNewtonMatrix, state: DampingState, has_net: bool) -> Tensor:
    point = matrix.point
    diagonal = matrix.diagonal()
    last = None
    if state.largest_diagonal is not None and state.largest_magnitudes is not None:
        last = RunningMaxima(state.largest_diagonal, state.largest_magnitudes)
    largest = running_maxima(diagonal, point.x, last)
    state.largest_diagonal = largest.diagonal
    state.largest_magnitudes = largest.magnitudes

    sum_of_squares = matrix.objective.ranks.mean(matrix.model.residual.square().sum())
    if has_net:
        # The higher prices of `size_prices` hold the others back while one parameter grows. A net
        # can take up most of any residual, so here the price need only stop a runaway.
        return unit_free_scale(largest, prices=sum_of_squares)
    prices = size_prices(diagonal, point.subgradient, point.x, sum_of_squares)
    return unit_free_scale(largest, prices)


def _with_one_scale_for_the_net(
    scale: Tensor,
    in_net: list[bool],
    matrix: GaussNewtonMatrix,
    state: DampingState,
) -> Tensor:
    """The net's entries become the curvature along the net's part of the first gradient."""
    sizes = matrix.objective.parameters.sizes
    mask = torch.cat(
        [scale.new_full((size,), flag, dtype=torch.bool) for size, flag in zip(sizes, in_net)],
    )
    if not state.net_curvature:
        direction = matrix.point.subgradient * mask
        squared_length = float(direction @ direction) or 1
        state.net_curvature = matrix.curvature_along(direction) / squared_length
    return torch.where(mask, state.net_curvature or 1.0, scale)
