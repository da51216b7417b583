"""Minimises the L-BFGS model over a box, as L-BFGS-B does (Byrd, Lu, Nocedal and Zhu 1995).

With g the gradient and B the L-BFGS matrix, the model is gᵀs + sᵀBs/2. This module works with that
model times γ, the scale of B's initial inverse, which frees it of the loss's units:

    m(s) = γgᵀs + sᵀ(I − WᵀK⁻¹W)s/2.

For k pairs and n parameters, W is (2k, n) and K is (2k, 2k); see `LimitedMemory.direct_form`.

1. Find the *Cauchy step*: the first local minimiser of m along the path that follows −γg, on which
   each coordinate stops when it meets its bound.
2. Hold the stopped coordinates, and minimise m over the others as if they had no bounds.
3. Bring that minimiser back into the box.

Departures from the paper: step 1 examines all segments of the path at once, by running sums, and
step 3 tries projection first, as Morales and Nocedal (2011) advise.
"""

import math

import torch
from torch import Tensor

from torchsecond.curvature.limited_memory import LimitedMemory

# With more coordinates than this, the running sums leave out those that never meet a bound.
# Counting them takes a wait for the device, which costs a small problem more than it saves.
_MAX_COORDINATES_WITHOUT_COUNTING = 2**14


class BoxModel:
    """The model m at one point.

    Args:
        pairs: at least one pair.
        gradient: g, as (n,).
    """

    def __init__(self, pairs: LimitedMemory, gradient: Tensor) -> None:
        self._gamma = pairs.gamma
        self._basis, self._middle = pairs.direct_form()  # W and K.
        self._scaled_gradient = self._gamma * gradient
        self._middle_lu, self._middle_pivots, _ = torch.linalg.lu_factor_ex(self._middle)

    def product(self, vector: Tensor) -> Tensor:
        """Bv."""
        return self._scaled_product(vector) / self._gamma

    def step(self, lower: Tensor, upper: Tensor) -> Tensor:
        """A step s with lower ≤ s ≤ upper. The bounds are (n,), measured from the current point."""
        cauchy = self._cauchy_step(lower, upper)
        move = self._subspace_move(cauchy, free=(cauchy > lower) & (cauchy < upper))

        projected = (cauchy + move).clamp(lower, upper)
        # Truncation takes the largest share of the move that stays within the box.
        shares_to_bounds = (torch.where(move > 0, upper, lower) - cauchy) / move
        feasible_share = shares_to_bounds.masked_fill(move == 0, 1).min().clamp(0, 1)
        truncated = cauchy + move * feasible_share

        # Projection puts many coordinates on their bounds at once, but may undo the decrease.
        # Truncation can undo it only through rounding.
        at_projected = self._value(projected)
        at_truncated = self._value(truncated)
        at_cauchy = self._value(cauchy)
        fallback = torch.where(at_truncated <= at_cauchy, truncated, cauchy)
        return torch.where(at_projected <= at_cauchy, projected, fallback)

    def _value(self, step: Tensor) -> Tensor:
        """m(s)."""
        return self._scaled_gradient @ step + step @ self._scaled_product(step) / 2

    def _scaled_product(self, vector: Tensor) -> Tensor:
        """γBv."""
        return vector - self._middle_solve(self._basis @ vector[:, None])[:, 0] @ self._basis

    def _middle_solve(self, columns: Tensor) -> Tensor:
        """K⁻¹ times a matrix with 2k rows."""
        return torch.linalg.lu_solve(self._middle_lu, self._middle_pivots, columns)

    def _subspace_move(self, cauchy: Tensor, free: Tensor) -> Tensor:
        """The move from the Cauchy step to the minimiser of m over the coordinates in `free`.

        With V the free columns of W, Woodbury's identity inverts I − VᵀK⁻¹V as I + Vᵀ(K − VVᵀ)⁻¹V.
        """
        gradient = (self._scaled_gradient + self._scaled_product(cauchy)) * free
        basis = self._basis * free
        solution = torch.linalg.solve_ex(self._middle - basis @ basis.mT, basis @ gradient).result
        return -(gradient + solution @ basis)

    def _cauchy_step(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The first local minimiser of m along the projected steepest-descent path.

        A coordinate's *breakpoint* is the time t at which it meets its bound. Between two
        breakpoints the path is s = z + td, where z holds the bounds of the stopped coordinates and
        d is −γg in the others. With p = Wd and c = Wz, m is least on that line at

            t = (dᵀd + pᵀK⁻¹c) / (dᵀd − pᵀK⁻¹p).
        """
        bounds_ahead = torch.where(self._scaled_gradient < 0, upper, lower)
        direction = torch.where(bounds_ahead == 0, 0, -self._scaled_gradient)
        breakpoints = (bounds_ahead / direction).masked_fill(direction == 0, math.inf)
        times, order = breakpoints.sort()
        if len(times) > _MAX_COORDINATES_WITHOUT_COUNTING:
            finite_count = int(times.isfinite().sum())
            times = times[:finite_count]
            order = order[:finite_count]
        last_direction = direction.index_fill(0, order, 0)  # d after the last breakpoint.

        # From here on, the last dimension counts the segments: p and c are (2k, segments). A
        # segment that starts at t = ∞ may hold infinities and NaN, but is never chosen.
        columns = self._basis[:, order]
        d_squares = _suffix_sums(direction[order].square(), last_direction @ last_direction)
        p = _suffix_sums(columns * direction[order], self._basis @ last_direction)
        c = torch.nn.functional.pad(columns * bounds_ahead[order], (1, 0)).cumsum(1)
        solved_p = self._middle_solve(p)
        # B is positive definite, but cancellation can take the difference to zero or below.
        curvatures = torch.maximum(
            d_squares - (solved_p * p).sum(0), torch.finfo(d_squares.dtype).eps * d_squares
        )
        # Once all coordinates have stopped, d is zero and this is 0/0.
        minimisers = ((d_squares + (solved_p * c).sum(0)) / curvatures).nan_to_num(nan=0)

        # Stop in the first segment at whose end m is rising.
        starts = torch.cat([times.new_zeros(1), times])
        ends = torch.cat([times, times.new_full((1,), math.inf)])
        time = torch.where(minimisers < ends, torch.maximum(minimisers, starts), math.inf).min()
        return torch.where(breakpoints <= time, bounds_ahead, time * direction)


def _suffix_sums(terms: Tensor, last: Tensor) -> Tensor:
    """For terms (..., count), the sums (..., count + 1) whose entry j is Σ terms[j:] + last."""
    return torch.cat([terms, last[..., None]], -1).flip(-1).cumsum(-1).flip(-1)
