"""Compares a closure's gradient with finite differences of its loss."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsecond.linalg.vectors import identity_rows, random_like
from torchsecond.objective.closure import Closure
from torchsecond.objective.objective import Objective
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.point import Point
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.tf32 import FULL_PRECISION_LAYERS, FULL_PRECISION_PRODUCTS
from torchsecond.objective.traits import ClosureTraits

_EVERY_COORDINATE = 200
_DIRECTIONS_PER_TENSOR = 3


@dataclass(frozen=True)
class GradientCheck:
    """The outcome of `check_gradient`; true if the check passed.

    Attributes:
        passed: whether `error` is within the tolerance.
        error: the largest relative disagreement, beyond what rounding explains.
        message: where that is, with both derivatives.
    """

    passed: bool
    error: float
    message: str

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return self.message


def check_gradient(
    closure: Closure, params: Iterable[Tensor] | Tensor, *, tolerance: float | None = None
) -> GradientCheck:
    """Check the gradient that a closure gives, by autograd or by writing `.grad`, at the present point.

    Up to 200 parameters are checked one by one; more, along three random directions per tensor. The
    parameters and their `.grad` are left as they were. TF32 is off during the check, as its rounding
    would swamp the differences.

    Args:
        closure: returns the loss.
        params: the parameters.
        tolerance: on the relative error; by default the cube root of the dtype's epsilon.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> ts.check_gradient(lambda: (w * w.detach().exp() + w.detach()).sum(), [w]).passed
        False
    """
    if not callable(closure):
        raise TypeError("check_gradient takes the closure first and the parameters second.")
    tensors = [params] if isinstance(params, Tensor) else list(params)
    parameters = FlatParameters([{"params": tensors}])
    parameters.frozen.clear()  # Their gradients are not checked, and so must not be touched.
    objective = Objective(closure, parameters, ranks=Ranks(), traits=ClosureTraits())
    x, gradients = parameters.read(), [tensor.grad for tensor in parameters.tensors]
    try:
        with FULL_PRECISION_PRODUCTS.held(), FULL_PRECISION_LAYERS.held():
            point = objective.start()
            findings = [
                (*_compare(objective, point, way), where)
                for where, way in _directions(parameters, x)
            ]
    finally:
        parameters.write(x)
        for tensor, gradient in zip(parameters.tensors, gradients):
            tensor.grad = gradient
    error, claimed, measured, where = max(findings)
    tolerance = objective.epsilon ** (1 / 3) if tolerance is None else tolerance
    return GradientCheck(
        error <= tolerance,
        error,
        f"The gradient {'agrees' if error <= tolerance else 'disagrees'} with finite differences: the largest "
        f"relative error is {error:.1e} (tolerance {tolerance:.1e}), at {where}, where the gradient gives "
        f"{claimed:.8g} and differences give {measured:.8g}.",
    )


def _directions(parameters: FlatParameters, x: Tensor) -> Iterable[tuple[str, Tensor]]:
    for index, (start, size) in enumerate(zip(parameters.offsets, parameters.sizes)):
        if len(x) <= _EVERY_COORDINATE:
            for entry, row in enumerate(identity_rows(start, start + size, len(x), x)):
                yield f"entry {entry} of parameter {index}", row
        else:
            for seed in range(_DIRECTIONS_PER_TENSOR):
                direction = torch.zeros_like(x)
                direction[start : start + size] = random_like(x[:size], seed)
                yield f"a random direction in parameter {index}", direction


def _compare(objective: Objective, point: Point, direction: Tensor) -> tuple[float, float, float]:
    """The relative error, and both derivatives. No one step suits all scales, so several are tried."""
    claimed = float(point.gradient @ direction)
    step = objective.epsilon ** (1 / 5) * (float((point.x * direction).abs().max()) or 1.0)
    best = math.inf, claimed, math.nan
    for _ in range(4):
        losses = [
            objective.evaluate(point.x + part * step * direction).loss for part in (1, -1, 2, -2)
        ]
        measured = (8 * (losses[0] - losses[1]) - (losses[2] - losses[3])) / (12 * step)
        rounding = objective.noise(max(map(abs, losses))) / step
        size = max(abs(claimed), abs(measured))
        # A shorter step is a fair second opinion only while its rounding could not excuse a wrong gradient.
        if math.isfinite(measured) and (math.isinf(best[0]) or rounding < 0.01 * size):
            best = min(
                best, (max(abs(measured - claimed) - rounding, 0) / (size or 1), claimed, measured)
            )
        if best[0] <= math.sqrt(objective.epsilon):
            break
        step /= 30
    return best
