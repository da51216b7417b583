"""The lasso on a small dense quadratic, by Newton steps on the pattern of signs. Being sequential, it uses NumPy."""

import numpy as np

# Relative to the diagonal. It makes the step long, not infinite, where columns depend on each other.
_SHIFT = 1e-11
_LEAST_ENTRANTS = 16
_MAX_ROUNDS = 500


def violations(x: np.ndarray, gradient: np.ndarray, penalty: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """How far each coordinate is from its optimality condition, beyond the slack."""
    return np.where(x == 0, np.abs(gradient) - penalty, np.abs(gradient + penalty * np.sign(x))) - slack


def solve_lasso(
    matrix: np.ndarray, x: np.ndarray, gradient: np.ndarray, penalty: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Minimise the quadratic with this matrix, and with this gradient at x, plus Σ penalty·|x|."""
    start, first = x, gradient
    for _ in range(_MAX_ROUNDS):
        if (excess := violations(x, gradient, penalty, slack)).max(initial=0) <= 0:
            break
        is_active = (x != 0) | (penalty == 0)
        waiting = np.flatnonzero(~is_active & (excess > 0))
        is_active[waiting[np.argsort(-excess[waiting])[: max(_LEAST_ENTRANTS, is_active.sum() // 3)]]] = True
        active = np.flatnonzero(is_active)
        signs = (np.where(x == 0, -np.sign(gradient), np.sign(x)) * (penalty > 0))[active]
        before, x = x, x.copy()
        x[active] = _within_signs(
            matrix[active][:, active], x[active], gradient[active] + penalty[active] * signs, signs
        )
        slopes, gradient = gradient, first + matrix @ (x - start)
        if not (slopes + gradient) @ (x - before) / 2 + penalty @ (np.abs(x) - np.abs(before)) < 0:
            return before  # Rounding has the last word.
    return x


def _within_signs(matrix: np.ndarray, x: np.ndarray, gradient: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Follow Newton's step, and hold each coordinate at zero once it gets there. One factorisation serves them all."""
    from scipy.linalg.blas import dtrsv
    from scipy.linalg.lapack import dpotrf

    diagonal, shift, failed = np.maximum(matrix.diagonal(), np.finfo(float).tiny ** 0.5), _SHIFT, 1
    while failed and shift < 1:
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        (factor, failed), shift = dpotrf(matrix.T, lower=1), 100 * shift

    def solve(vector: np.ndarray) -> np.ndarray:
        return dtrsv(factor, dtrsv(factor, vector, lower=1), lower=1, trans=1)

    step, is_held, downdates = -solve(gradient), np.zeros(len(x), bool), np.empty_like(matrix)
    for count in range(len(x)):
        crossing = np.flatnonzero((x + step) * signs < 0)
        if not len(crossing):
            break
        times = -x[crossing] / step[crossing]
        first, time = crossing[np.lexsort((-np.abs(step[crossing]), times))[0]], max(times.min(), 0)
        column = solve((np.arange(len(x)) == first) * 1.0) - downdates[:count, first] @ downdates[:count]
        x, is_held[first] = x + time * step, True
        if not column[first] > 0:
            return np.where(is_held, 0, x)
        step = (1 - time) * (step - column * (step[first] / column[first]))
        x[is_held] = step[is_held] = 0
        downdates[count] = column / np.sqrt(column[first])
    return x + step
