"""Estimates of what the ways to solve the damped system cost.

The unit is one multiplication at the speed of a matrix product. J has m rows and n columns. The
estimates need only be right to a factor of about two, because the ways cost about the same wherever
the choice is close.
"""

import math

from torchsecond.curvature.systems.row_space import MIN_ROWS_PER_DRAW
from torchsecond.jacobian.compression import wide_layers
from torchsecond.jacobian.kernel import equivalent_columns
from torchsecond.jacobian.stored import StoredJacobian

# What torch's fixed cost for each operation adds to a low-rank solve: about 10 ms.
_LOW_RANK_OVERHEAD = 2e8
# To find a layer's principal axes and rotate its factors onto them takes this many products of each
# factor with a square matrix of its width.
_COMPRESSION_PRODUCTS = 3
# Householder's QR of k rows, with the basis formed, takes 2nk² multiplications. They run at two
# thirds of a matrix product's speed, so the cost is this many times nk².
_QR_COST = 3
# A low-rank solve is tried only if, at the lowest rank, it would be this many times faster than the
# dense one. The true rank is usually higher, and a failed attempt is wasted.
_MIN_SPEEDUP = 3


def normal_cost(rows: int, columns: int) -> float:
    """The cost of forming a triangle of JᵀJ, mn²/2, and of its Cholesky factor, n³/6."""
    return rows * columns**2 / 2 + columns**3 / 6


def kernel_cost(jacobian: StoredJacobian) -> float:
    """As `normal_cost`, for JJᵀ. A layer's factors count as fewer columns than the layer has."""
    return jacobian.rows**2 * equivalent_columns(jacobian) / 2 + jacobian.rows**3 / 6


def is_low_rank_worth_trying(jacobian: StoredJacobian, budget: float) -> bool:
    """Whether a low-rank solve could cost far less than `budget`.

    This is the best case: each wide layer compresses to nothing, and two draws of rows suffice.
    """
    cost = _LOW_RANK_OVERHEAD
    columns = jacobian.offsets[-1]
    for index, (left_width, right_width) in wide_layers(jacobian).items():
        columns -= left_width * right_width
        for factors in jacobian.uses(index).values():
            cost += _COMPRESSION_PRODUCTS * (
                factors.left.numel() * left_width + factors.right.numel() * right_width
            )
    # The images of a basis of two draws, on the columns that are left.
    cost += 2 * MIN_ROWS_PER_DRAW * jacobian.rows * columns
    return _MIN_SPEEDUP * cost < budget


def affordable_rank(rows: int, columns: int, budget: float, max_entries: float) -> int:
    """The highest rank k at which a low-rank solve costs at most `budget` and fits `max_entries`.

    The basis Q is (k, n), and the images Y = JQᵀ are (m, k). Each is held twice for a while.
    Forming Q costs a multiple of nk², Y costs mnk, and YᵀY costs mk²/2.
    """
    # No rank exceeds rows + columns. That keeps the result finite if both limits are infinite.
    rank = min(max_entries / (2 * (rows + columns)), rows + columns)
    if math.isfinite(budget):
        # Solve quadratic·k² + linear·k = budget.
        linear = rows * columns
        quadratic = _QR_COST * columns + rows / 2
        rank = min(rank, (math.sqrt(linear**2 + 4 * quadratic * budget) - linear) / (2 * quadratic))
    return int(rank)
