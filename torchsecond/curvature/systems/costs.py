"""Estimates of what the ways to solve the damped system cost, in multiplications at the speed of a matrix product.

J has m rows and n columns. The estimates need only be right to a factor of about two, as the ways cost about the
same wherever the choice is close.
"""

import math

from torchsecond.curvature.systems.row_space import LEAST_DRAW
from torchsecond.jacobian.compression import wide_layers
from torchsecond.jacobian.kernel import equivalent_columns
from torchsecond.jacobian.stored import StoredJacobian

# What torch's fixed cost for each operation adds to a low-rank solve: about 10 ms.
_LOW_RANK_OVERHEAD = 2e8
# To find a layer's principal axes and turn its factors takes this many products with square matrices of their width.
_COMPRESSION_PRODUCTS = 3
# Householder's QR of k rows, with the basis formed, takes 2nk² multiplications, at two thirds of that speed.
_QR_COST = 3
# A low-rank solve is tried only if it would be this many times cheaper than the dense one at the least rank.
_LEAST_SAVING = 3


def normal_cost(rows: int, columns: int) -> float:
    """To form and factor JᵀJ."""
    return rows * columns**2 / 2 + columns**3 / 6


def kernel_cost(jacobian: StoredJacobian) -> float:
    """To form and factor JJᵀ."""
    return jacobian.rows**2 * equivalent_columns(jacobian) / 2 + jacobian.rows**3 / 6


def is_low_rank_worth_trying(jacobian: StoredJacobian, budget: float) -> bool:
    """Whether a low-rank solve could cost far less than `budget`."""
    cost = _LOW_RANK_OVERHEAD
    columns = jacobian.offsets[-1]
    for index, (left, right) in wide_layers(jacobian).items():
        columns -= left * right
        for factors in jacobian.uses(index).values():
            cost += _COMPRESSION_PRODUCTS * (
                factors.left.numel() * left + factors.right.numel() * right
            )
    cost += 2 * LEAST_DRAW * jacobian.rows * columns
    return _LEAST_SAVING * cost < budget


def affordable_rank(rows: int, columns: int, budget: float, room: float) -> int:
    """The highest rank k at which a low-rank solve takes no more than `budget` multiplications and `room` numbers.

    The images take mnk multiplications, the basis some nk², and YᵀY takes mk²/2. The basis and the images are each
    held twice for a while.
    """
    rank = min(room / (2 * (rows + columns)), rows + columns)
    if math.isfinite(budget):
        linear = rows * columns
        quadratic = _QR_COST * columns + rows / 2
        rank = min(rank, (math.sqrt(linear**2 + 4 * quadratic * budget) - linear) / (2 * quadratic))
    return int(rank)
