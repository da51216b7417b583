"""Problems of Moré, Garbow and Hillstrom (1981), written from their formulas.

Each loss is the sum of the squared residuals.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, cos, exp, sin, stack


class Problem(NamedTuple):
    residuals: Callable[[Tensor], Tensor]
    start: Sequence[float]
    minima: Sequence[float]
    """The published minimum, to six digits, and any published local one."""

    def loss(self, x: Tensor) -> Tensor:
        return self.residuals(x).square().sum()

    @property
    def goal(self) -> float:
        return max(self.minima) * (1 + 1e-5) + 1e-10

    def is_solved(self, loss: float) -> bool:
        return loss <= self.goal


PROBLEMS: dict[str, Problem] = {}


def _problem(
    start: Sequence[float], *minima: float
) -> Callable[[Callable[[Tensor], Tensor]], None]:
    def register(residuals: Callable[[Tensor], Tensor]) -> None:
        PROBLEMS[residuals.__name__] = Problem(residuals, list(start), minima or (0.0,))

    return register


def _count(x: Tensor, last: int) -> Tensor:
    return torch.arange(1, last + 1, dtype=x.dtype, device=x.device)


def _neighbours(x: Tensor) -> tuple[Tensor, Tensor]:
    padded = torch.nn.functional.pad(x, (1, 1))
    return padded[:-2], padded[2:]


def _rosenbrock(x: Tensor) -> Tensor:
    return torch.cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _powell(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return torch.cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


PROBLEMS["rosenbrock"] = Problem(_rosenbrock, [-1.2, 1], [0])
PROBLEMS["extended_rosenbrock"] = Problem(_rosenbrock, [-1.2, 1] * 5, [0])
PROBLEMS["powell_singular"] = Problem(_powell, [3, -1, 0, 1], [0])
PROBLEMS["extended_powell"] = Problem(_powell, [3, -1, 0, 1] * 3, [0])


@_problem([0.5, -2], 0, 48.9842)
def freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


@_problem([0, 1])
def powell_badly_scaled(x: Tensor) -> Tensor:
    return stack([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


@_problem([1, 1])
def brown_badly_scaled(x: Tensor) -> Tensor:
    return stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


@_problem([1, 1])
def beale(x: Tensor) -> Tensor:
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - stack([x[1], x[1] ** 2, x[1] ** 3]))


@_problem([0.3, 0.4], 124.362)
def jennrich_sampson(x: Tensor) -> Tensor:
    i = _count(x, 10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


@_problem([-1, 0, 0])
def helical_valley(x: Tensor) -> Tensor:
    turn = torch.atan(x[1] / x[0]) / math.tau + 0.5 * (x[0] < 0)
    return stack([10 * (x[2] - 10 * turn), 10 * (torch.hypot(x[0], x[1]) - 1), x[2]])


@_problem([1, 1, 1], 8.21487e-3)
def bard(x: Tensor) -> Tensor:
    y = x.new_tensor([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u = _count(x, 15)
    return y - x[0] - u / ((16 - u) * x[1] + torch.minimum(u, 16 - u) * x[2])


@_problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x: Tensor) -> Tensor:
    half = [9, 44, 175, 540, 1295, 2420, 3521]
    y = x.new_tensor([*half, 3989, *half[::-1]]) / 1e4
    return x[0] * exp(-x[1] * ((8 - _count(x, 15)) / 2 - x[2]) ** 2 / 2) - y


@_problem([0.02, 4000, 250], 87.9458)
def meyer(x: Tensor) -> Tensor:
    y = [
        34780,
        28610,
        23650,
        19630,
        16370,
        13720,
        11540,
        9744,
        8261,
        7030,
        6005,
        5147,
        4427,
        3820,
        3307,
        2872,
    ]
    return x[0] * exp(x[1] / (45 + 5 * _count(x, 16) + x[2])) - x.new_tensor(y)


@_problem([5, 2.5, 0.15])
def gulf(x: Tensor) -> Tensor:
    t = _count(x, 99) / 100
    return exp(-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]) - t


@_problem([0, 10, 20])
def box_3d(x: Tensor) -> Tensor:
    t = _count(x, 10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


@_problem([-3, -1, -3, -1])
def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    return stack(
        [
            10 * (b - a**2),
            1 - a,
            90**0.5 * (d - c**2),
            1 - c,
            10**0.5 * (b + d - 2),
            (b - d) / 10**0.5,
        ]
    )


@_problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4)
def kowalik_osborne(x: Tensor) -> Tensor:
    y = x.new_tensor([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = x.new_tensor([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@_problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x: Tensor) -> Tensor:
    t = _count(x, 20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


@_problem([1, 2, 1, 1, 1, 1], 0, 5.65565e-3)
def biggs_exp6(x: Tensor) -> Tensor:
    t = _count(x, 13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


@_problem([0] * 9, 1.39976e-6)
def watson(x: Tensor) -> Tensor:
    degrees = _count(x, len(x)) - 1
    powers = (_count(x, 29)[:, None] / 29) ** degrees
    fit = powers[:, :-1] @ (degrees[1:] * x[1:]) - (powers @ x) ** 2 - 1
    return torch.cat([fit, stack([x[0], x[1] - x[0] ** 2 - 1])])


@_problem(range(1, 11), 7.08765e-5)
def penalty_1(x: Tensor) -> Tensor:
    return torch.cat([1e-5**0.5 * (x - 1), (x @ x - 0.25)[None]])


@_problem([0.5] * 10, 2.93660e-4)
def penalty_2(x: Tensor) -> Tensor:
    i, grown = _count(x, len(x)), exp(x / 10)
    pairs = grown[1:] + grown[:-1] - exp(i[1:] / 10) - exp(i[:-1] / 10)
    ends = stack([x[0] - 0.2, i.flip(0) @ x**2 - 1])
    return torch.cat([ends, 1e-5**0.5 * pairs, 1e-5**0.5 * (grown[1:] - math.exp(-0.1))])


@_problem([1 - j / 10 for j in range(1, 11)])
def variably_dimensioned(x: Tensor) -> Tensor:
    total = _count(x, len(x)) @ (x - 1)
    return torch.cat([x - 1, stack([total, total**2])])


@_problem([0.1] * 10, 0, 2.79506e-5)
def trigonometric(x: Tensor) -> Tensor:
    return len(x) - cos(x).sum() + _count(x, len(x)) * (1 - cos(x)) - sin(x)


@_problem([0.5] * 10)
def brown_almost_linear(x: Tensor) -> Tensor:
    return torch.cat([x[:-1] + x.sum() - len(x) - 1, (x.prod() - 1)[None]])


@_problem([j / 11 * (j / 11 - 1) for j in range(1, 11)])
def discrete_boundary_value(x: Tensor) -> Tensor:
    h = 1 / (len(x) + 1)
    left, right = _neighbours(x)
    return 2 * x - left - right + h * h * (x + _count(x, len(x)) * h + 1) ** 3 / 2


@_problem([-1] * 10)
def broyden_tridiagonal(x: Tensor) -> Tensor:
    left, right = _neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


@_problem([1] * 10, 380 / 82)
def linear_rank_one(x: Tensor) -> Tensor:
    return _count(x, 20) * (_count(x, len(x)) @ x) - 1
