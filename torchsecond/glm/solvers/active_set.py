"""The lasso on a small dense quadratic, by Newton steps on the pattern of signs.

With A positive semidefinite, g₀ the gradient at a start x₀, and penalties pⱼ ≥ 0, minimise

    g₀ᵀ(x − x₀) + ½ (x − x₀)ᵀA(x − x₀) + Σⱼ pⱼ|xⱼ|.

The quadratic's gradient is g = g₀ + A(x − x₀). The *optimality conditions* are |gⱼ| ≤ pⱼ where
xⱼ = 0, and gⱼ + pⱼ·sign(xⱼ) = 0 elsewhere. Until they hold, each round does this:

1. Choose the *active* coordinates: those that are off zero or unpenalised, and some *entrants*,
   the coordinates at zero that violate their condition most. The others stay at zero.
2. Fix the signs. A coordinate off zero keeps its own, and an entrant takes that of −gⱼ. The
   penalty is then linear, so the minimiser is one Newton step away.
3. Follow that step until a coordinate reaches zero, and *hold* it there for the rest of the round.
   Correct the step for that, without a new factorisation, and go on until a step ends with no
   change of sign.

The work is sequential, so it uses NumPy.
"""

import numpy as np

# A's diagonal is raised by this share before it is factored. Where columns are dependent, the step
# is then long instead of infinite.
_FIRST_SHIFT = 1e-11
# After a failed factorisation the share grows by this factor, so six tries cover all up to 0.1.
_SHIFT_GROWTH = 100
# A zero on the diagonal would stay zero however it is multiplied, so it is raised to this.
_MIN_DIAGONAL = np.finfo(float).tiny ** 0.5
# A round admits entrants up to this share of the coordinates that are active anyway, or up to the
# count below if that is more. Each round costs a factorisation, but each entrant that returns to
# zero costs a solve.
_ENTRANT_SHARE = 1 / 3
_MIN_ENTRANTS = 16
# Every round lowers the objective. This only bounds a run of decreases at the level of rounding.
_MAX_ROUNDS = 500


def violations(
    x: np.ndarray,
    gradient: np.ndarray,
    penalty: np.ndarray,
    slack: np.ndarray,
) -> np.ndarray:
    """How far each coordinate is from its optimality condition, less the tolerance `slack`.

    It is positive where the condition is violated. All arrays are (n,), and `gradient` is g at x.
    """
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
    """The minimiser x, (n,), or the best point found if rounding or `_MAX_ROUNDS` ends the search.

    Args:
        matrix: A, (n, n).
        start, start_gradient, penalty: x₀, g₀ and p, each (n,).
        slack: the tolerance of each coordinate's optimality condition, (n,).
    """
    x = start
    gradient = start_gradient
    for _ in range(_MAX_ROUNDS):
        excess = violations(x, gradient, penalty, slack)
        if excess.max(initial=0) <= 0:
            break
        active = _active_coordinates(x, penalty, excess)
        signs = np.where(x == 0, -np.sign(gradient), np.sign(x))
        signs[penalty == 0] = 0  # An unpenalised coordinate may cross zero.
        penalised_gradient = gradient + penalty * signs

        new_x = x.copy()
        new_x[active] = _minimise_within_signs(
            matrix[active][:, active],
            x[active],
            penalised_gradient[active],
            signs[active],
        )
        new_gradient = start_gradient + matrix @ (new_x - start)
        # A quadratic changes by the move times the mean of its gradients at both ends.
        quadratic_change = (gradient + new_gradient) @ (new_x - x) / 2
        penalty_change = penalty @ (np.abs(new_x) - np.abs(x))
        if not quadratic_change + penalty_change < 0:
            break  # In exact arithmetic the round would have lowered the objective.
        x = new_x
        gradient = new_gradient
    return x


def _active_coordinates(x: np.ndarray, penalty: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The active coordinates' indices, in ascending order. `excess` is from `violations`."""
    is_active = (x != 0) | (penalty == 0)
    violators = np.flatnonzero(~is_active & (excess > 0))
    worst_first = violators[np.argsort(-excess[violators])]
    max_entrants = max(_MIN_ENTRANTS, int(_ENTRANT_SHARE * is_active.sum()))
    is_active[worst_first[:max_entrants]] = True
    return np.flatnonzero(is_active)


def _minimise_within_signs(
    matrix: np.ndarray,
    x: np.ndarray,
    gradient: np.ndarray,
    signs: np.ndarray,
) -> np.ndarray:
    """Step 3 of a round, on the m active coordinates. Returns their new values, (m,).

    Let H be the inverse of A's block for the coordinates that are not held, padded with zeros. At
    first H = A⁻¹, and the step is s = −H·gradient. To hold coordinate k, with c the column k of H:

        H becomes H − ccᵀ/cₖ, and what is left of s becomes s − c·sₖ/cₖ.

    The new s has sₖ = 0, and is Newton's step for the others. H is never formed: it is A⁻¹ − UᵀU,
    where U has one row c/√cₖ for each held coordinate.

    Args:
        matrix: A, (m, m). Its diagonal is overwritten.
        gradient: of the quadratic plus the linear penalty at x, (m,).
        signs: the side of zero on which each coordinate must stay, or 0 for either side, (m,).
    """
    from scipy.linalg.blas import dtrsv

    factor = _shifted_factor(matrix)

    def solve(vector: np.ndarray) -> np.ndarray:
        """A⁻¹·vector, by two triangular solves."""
        return dtrsv(factor, dtrsv(factor, vector, lower=1), lower=1, trans=1)

    step = -solve(gradient)
    is_held = np.zeros(len(x), bool)
    downdates = np.empty_like(matrix)  # Its first `held_count` rows are U.
    for held_count in range(len(x)):
        crossing = np.flatnonzero((x + step) * signs < 0)
        if not len(crossing):
            break
        # The share of the step at which each of these reaches zero.
        fractions = -x[crossing] / step[crossing]
        # Entrants that head to the wrong side all tie at 0. Of a tie, the fastest is held first.
        order = np.lexsort((-np.abs(step[crossing]), fractions))
        first = crossing[order[0]]
        fraction = max(fractions.min(), 0)  # Rounding may have left a coordinate just past zero.
        x = x + fraction * step
        is_held[first] = True

        unit = np.zeros(len(x))
        unit[first] = 1
        column = solve(unit) - downdates[:held_count, first] @ downdates[:held_count]
        pivot = column[first]
        if not pivot > 0:  # Rounding has spoilt H. The next round factors afresh.
            return np.where(is_held, 0, x)
        step = (1 - fraction) * (step - column * (step[first] / pivot))
        # These are zero only up to rounding, and the optimality conditions test for exact zeros.
        x[is_held] = 0
        step[is_held] = 0
        downdates[held_count] = column / np.sqrt(pivot)
    return x + step


def _shifted_factor(matrix: np.ndarray) -> np.ndarray:
    """Cholesky's lower factor, with the diagonal raised in place by the first share that works.

    If none works, the factor is unfinished. `solve_lasso` then keeps the step only if it lowers
    the objective.
    """
    from scipy.linalg.lapack import dpotrf

    diagonal = np.maximum(matrix.diagonal(), _MIN_DIAGONAL)
    shift = _FIRST_SHIFT
    while True:
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        factor, failed = dpotrf(matrix.T, lower=1)
        shift *= _SHIFT_GROWTH
        if not failed or shift >= 1:
            return factor
