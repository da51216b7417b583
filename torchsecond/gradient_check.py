"""Compares a closure's gradient g with finite differences of its loss f.

Along a direction d, the gradient gives the derivative gᵀd. The five-point central difference

    (8·(f(x + hd) − f(x − hd)) − (f(x + 2hd) − f(x − 2hd))) / 12h

measures the same derivative, with an error of order h⁴. No one step h suits every loss, so shorter
ones are tried until the two agree. A direction's error is that of its best step, and the check
reports the worst direction.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.core.preserved import preserved
from torchsecond.linalg.rounding import (
    GRADIENT_CHECK_AGREEMENT_EPSILON_POWER,
    GRADIENT_CHECK_STEP_EPSILON_POWER,
    GRADIENT_CHECK_TOLERANCE_EPSILON_POWER,
)
from torchsecond.linalg.vectors import identity_rows, random_like
from torchsecond.objective.closure import Closure
from torchsecond.objective.objective import Objective
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.point import Point
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.tf32 import FULL_PRECISION_LAYERS, FULL_PRECISION_PRODUCTS
from torchsecond.objective.traits import ClosureTraits

# Each direction costs four closure calls or more. So only up to this many parameters is each
# coordinate checked by itself.
_MAX_SIZE_FOR_EVERY_COORDINATE = 200
# Beyond that, each tensor gets this many random directions. One alone might be nearly orthogonal to
# the gradient's error.
_DIRECTIONS_PER_TENSOR = 3

# Each further step is this many times shorter, which cuts the truncation error about a millionfold.
_STEP_DIVISOR = 30
# Each step costs four closure calls. The last is 27,000 times shorter than the first.
_MAX_STEPS = 4
# A shorter step counts only while its rounding is below this share of the derivative. Rounding is
# subtracted from the error, so a step that was short enough would excuse any gradient.
_MAX_ROUNDING_SHARE = 0.01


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


class _Comparison(NamedTuple):
    """The two derivatives along one direction. Comparisons are ordered by their error first."""

    error: float
    """Their relative disagreement, beyond what rounding explains."""
    from_gradient: float
    from_differences: float


def check_gradient(
    closure: Closure, params: Iterable[Tensor] | Tensor, *, tolerance: float | None = None
) -> GradientCheck:
    """Check a closure's gradient at the present values of the parameters.

    The closure may use autograd or write `.grad` itself. Up to 200 parameters are checked one by
    one; more, along three random directions per tensor. The parameters and their `.grad` are left
    as they were. TF32 is off during the check, as its rounding would swamp the differences.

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
    with preserved(parameters) as x, FULL_PRECISION_PRODUCTS.held(), FULL_PRECISION_LAYERS.held():
        objective = Objective(closure, parameters, ranks=Ranks(), traits=ClosureTraits())
        point = objective.start()
        comparisons = [
            (_compare(objective, point, direction), description)
            for description, direction in _directions(parameters, x)
        ]

    worst, description = max(comparisons)
    if tolerance is None:
        tolerance = objective.epsilon**GRADIENT_CHECK_TOLERANCE_EPSILON_POWER
    passed = worst.error <= tolerance
    verb = "agrees" if passed else "disagrees"
    message = (
        f"The gradient {verb} with finite differences: the largest relative error is "
        f"{worst.error:.1e} (tolerance {tolerance:.1e}), at {description}, where the gradient "
        f"gives {worst.from_gradient:.8g} and differences give {worst.from_differences:.8g}."
    )
    return GradientCheck(passed, worst.error, message)


def _directions(parameters: FlatParameters, x: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The directions to check, each as a description for the message and a vector like x."""
    for index, (start, size) in enumerate(zip(parameters.offsets, parameters.sizes)):
        if len(x) <= _MAX_SIZE_FOR_EVERY_COORDINATE:
            for entry, direction in enumerate(identity_rows(start, start + size, len(x), x)):
                yield f"entry {entry} of parameter {index}", direction
        else:
            for seed in range(_DIRECTIONS_PER_TENSOR):
                direction = torch.zeros_like(x)
                direction[start : start + size] = random_like(x[:size], seed)
                yield f"a random direction in parameter {index}", direction


def _compare(objective: Objective, point: Point, direction: Tensor) -> _Comparison:
    """The best comparison over a few steps. Its error is infinite if no difference is finite."""
    from_gradient = float(point.gradient @ direction)
    parameter_size = float((point.x * direction).abs().max()) or 1.0
    step = objective.epsilon**GRADIENT_CHECK_STEP_EPSILON_POWER * parameter_size
    best = _Comparison(math.inf, from_gradient, math.nan)
    for _ in range(_MAX_STEPS):
        from_differences, rounding = _five_point_difference(objective, point, direction, step)
        size = max(abs(from_gradient), abs(from_differences))
        is_first_result = math.isinf(best.error)
        is_informative = is_first_result or rounding < _MAX_ROUNDING_SHARE * size
        if math.isfinite(from_differences) and is_informative:
            unexplained = max(abs(from_differences - from_gradient) - rounding, 0)
            error = unexplained / (size or 1)
            best = min(best, _Comparison(error, from_gradient, from_differences))
        if best.error <= objective.epsilon**GRADIENT_CHECK_AGREEMENT_EPSILON_POWER:
            break
        step /= _STEP_DIVISOR
    return best


def _five_point_difference(
    objective: Objective, point: Point, direction: Tensor, step: float
) -> tuple[float, float]:
    """The loss's derivative along the direction, and the rounding error of that estimate."""
    losses = [
        objective.evaluate(point.x + multiple * step * direction).loss
        for multiple in (1, -1, 2, -2)
    ]
    ahead, behind, far_ahead, far_behind = losses
    derivative = (8 * (ahead - behind) - (far_ahead - far_behind)) / (12 * step)
    rounding = objective.noise(max(map(abs, losses))) / step
    return derivative, rounding
