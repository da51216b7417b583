"""The lasso on a small dense quadratic, by Newton steps on the pattern of signs.

With the signs of x fixed, the penalty is linear, and the minimiser is one Newton step away. A round
gives a sign to the worst violators of the optimality conditions, and follows that step. A
coordinate that reaches zero on the way is held there, and the step is corrected for it without a
new factorisation. The work is sequential, so it uses NumPy.
"""

import numpy as np

# Relative to the diagonal. It makes the step long, not infinite, where columns are dependent.
_FIRST_SHIFT = 1e-11
# If the factorisation fails all the same, this factor tries every useful shift in six rounds.
_SHIFT_GROWTH = 100
# A round activates up to this share of the active coordinates, but may always take the minimum.
_ENTRANT_SHARE = 1 / 3
_MIN_ENTRANTS = 16
# Every round lowers the objective. This only bounds a crawl at the level of rounding.
_MAX_ROUNDS = 500


def violations(
    x: np.ndarray,
    gradient: np.ndarray,
    penalty: np.ndarray,
    slack: np.ndarray,
) -> np.ndarray:
    """How far each coordinate is from its optimality condition, beyond the slack."""
    at_zero = np.abs(gradient) - penalty
    elsewhere = np.abs(gradient + penalty * np.sign(x))
    return np.where(x == 0, at_zero, elsewhere) - slack


def solve_lasso(
    matrix: np.ndarray,
    start: np.ndarray,
    start_gradient: np.ndarray,
    penalty: np.ndarray,
    slack: np.ndarray,
) -> np.ndarray:
    """Minimise Σ penalty·|x| plus the quadratic with this matrix, (n, n), and gradient, (n,)."""
    x = start
    gradient = start_gradient
    for _ in range(_MAX_ROUNDS):
        excess = violations(x, gradient, penalty, slack)
        if excess.max(initial=0) <= 0:
            break
        active = _active_coordinates(x, penalty, excess)
        signs = np.where(x == 0, -np.sign(gradient), np.sign(x)) * (penalty > 0)
        penalised_gradient = gradient + penalty * signs

        new_x = x.copy()
        new_x[active] = _minimise_within_signs(
            matrix[active][:, active],
            x[active],
            penalised_gradient[active],
            signs[active],
        )
        new_gradient = start_gradient + matrix @ (new_x - start)
        smooth_change = (gradient + new_gradient) @ (new_x - x) / 2
        if not smooth_change + penalty @ (np.abs(new_x) - np.abs(x)) < 0:
            break  # Only rounding is left.
        x = new_x
        gradient = new_gradient
    return x


def _active_coordinates(x: np.ndarray, penalty: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Those that are off zero or unpenalised, and the worst violators among the rest."""
    is_active = (x != 0) | (penalty == 0)
    violators = np.flatnonzero(~is_active & (excess > 0))
    worst_first = violators[np.argsort(-excess[violators])]
    is_active[worst_first[: max(_MIN_ENTRANTS, int(_ENTRANT_SHARE * is_active.sum()))]] = True
    return np.flatnonzero(is_active)


def _minimise_within_signs(
    matrix: np.ndarray,
    x: np.ndarray,
    gradient: np.ndarray,
    signs: np.ndarray,
) -> np.ndarray:
    """Follow Newton's step, and hold each coordinate at zero once it gets there.

    A sign of zero leaves its coordinate free. `matrix` is overwritten.
    """
    from scipy.linalg.blas import dtrsv

    factor = _shifted_factor(matrix)

    def solve(vector: np.ndarray) -> np.ndarray:
        return dtrsv(factor, dtrsv(factor, vector, lower=1), lower=1, trans=1)

    step = -solve(gradient)
    is_held = np.zeros(len(x), bool)
    # With these rows as U, the inverse on the coordinates that are not held is A⁻¹ − UᵀU.
    downdates = np.empty_like(matrix)
    for held_count in range(len(x)):
        crossing = np.flatnonzero((x + step) * signs < 0)
        if not len(crossing):
            break
        fractions = -x[crossing] / step[crossing]
        first = crossing[np.lexsort((-np.abs(step[crossing]), fractions))[0]]
        fraction = max(fractions.min(), 0)
        x = x + fraction * step
        is_held[first] = True

        unit = np.zeros(len(x))
        unit[first] = 1
        column = solve(unit) - downdates[:held_count, first] @ downdates[:held_count]
        if not column[first] > 0:
            return np.where(is_held, 0, x)
        step = (1 - fraction) * (step - column * (step[first] / column[first]))
        x[is_held] = 0
        step[is_held] = 0
        downdates[held_count] = column / np.sqrt(column[first])
    return x + step


def _shifted_factor(matrix: np.ndarray) -> np.ndarray:
    """Cholesky's lower factor, after the least rise of the diagonal that allows one."""
    from scipy.linalg.lapack import dpotrf

    diagonal = np.maximum(matrix.diagonal(), np.finfo(float).tiny ** 0.5)
    shift = _FIRST_SHIFT
    while True:
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        factor, failed = dpotrf(matrix.T, lower=1)
        shift *= _SHIFT_GROWTH
        if not failed or shift >= 1:
            return factor
