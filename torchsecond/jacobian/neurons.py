"""Scales of the parameters that have one value for each neuron.

A *neuron* is a row of a layer's weight matrix, together with its entry of the bias. Its columns of
J share one entry of the layer's left factor (see `jacobian.factors`). So scaling them all by one
number only scales that factor, and the kernel JJᵀ costs what it did before. A scale for each
single parameter would need the columns themselves.

Where a layer computes x @ W, a row of W belongs to an input, and so that is the neuron. A bias that
does not share its weight's left factor, as in a convolution, is no part of the layer.

Every vector here has an entry for each parameter. Parameters outside a layer have a scale of 1.
"""

import torch
from torch import Tensor

from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.stored import StoredJacobian

# A neuron's scale is its curvature, relative to its layer's mean, to this power. Marquardt's
# scale has a power of 1, under which the weakest neurons move too far.
_POWER = 0.75
# This is added to that relative curvature, so that an idle neuron does not fly off.
_LEAST_RELATIVE_CURVATURE = 0.01


def neuron_scale(jacobian: StoredJacobian, diagonal: Tensor) -> Tensor:
    """A scale for the damping, under which a layer's weak neurons learn with its strong ones.

    Args:
        diagonal: that of JᵀJ. The sum of diagonal/scale is the sum of the diagonal, so the best λ
            is about the same as without the scale.
    """
    scale = torch.ones_like(diagonal)
    for layer in _layers(jacobian):
        parts = [_by_neuron(jacobian, diagonal, index) for index in layer]
        curvature = torch.cat(parts, 1).sum(1, keepdim=True)
        relative = curvature / curvature.mean()
        values = (relative + _LEAST_RELATIVE_CURVATURE) ** _POWER
        # This makes the sum of curvature/values equal to that of the curvature.
        values *= (relative / values).mean()
        values.nan_to_num_(1)  # The whole layer is idle.
        for index in layer:
            _by_neuron(jacobian, scale, index).copy_(values)
    return scale


def constant_by_neuron(jacobian: StoredJacobian, scale: Tensor) -> Tensor:
    """A scale from an earlier J, with each neuron of this J given the value of its first entry.

    `times_roots` needs that. The layers may differ between batches: one of a single row has none.
    """
    fitted = torch.ones_like(scale)
    for layer in _layers(jacobian):
        values = _by_neuron(jacobian, scale, layer[0])[:, :1]
        for index in layer:
            _by_neuron(jacobian, fitted, index).copy_(values)
    return fitted


def times_roots(jacobian: StoredJacobian, weights: Tensor) -> StoredJacobian:
    """J·diag(√weights), for weights that are constant by neuron, and 1 outside the layers."""
    factors = [dict(by_parameter) for by_parameter in jacobian.factors]
    for layer in _layers(jacobian):
        roots = _by_neuron(jacobian, weights, layer[0])[:, 0].sqrt()
        for segment, use in jacobian.uses(layer[0]).items():
            left = use.left * roots
            for index in layer:
                factors[segment][index] = Factors(left, factors[segment][index].right)
    return jacobian.with_factors(factors)


def _layers(jacobian: StoredJacobian) -> list[list[int]]:
    """Those of J's layers that have several neurons, each with several weights."""
    return [
        layer
        for layer in jacobian.layers
        if any(min(jacobian.widths(index)) > 1 for index in layer)
    ]


def _by_neuron(jacobian: StoredJacobian, vector: Tensor, index: int) -> Tensor:
    """A view of one parameter tensor's part of the vector, with a row for each neuron."""
    return vector[jacobian.spans[index]].view(jacobian.widths(index))
