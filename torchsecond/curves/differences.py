"""Jacobians by finite differences, with steps that suit any units and keep to the bounds.

For one parameter, take the slopes sₐ and s_b of the curve over the offsets a = h and b = −h/2, or
a = h and b = h/2 beside a bound. The parabola through the three points has the slope

    s = (a·s_b − b·sₐ) / (a − b).

The offsets differ in length so that a symmetry of the curve can hide nothing. Relative to ‖s‖,

    the error from rounding is about    R = ε‖f‖ / (h‖s‖),
    and that from truncation about      T = (‖sₐ − s_b‖ / ‖s‖)² / 6.

Neither has units. The first h is a share of the parameter, which is wrong for one near zero and
for a position far from the origin. So while R + T is too large, h is changed to balance the two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.records import select_rows, where_rows
from torchsecond.linalg.rounding import SAME_SLOPE_ROUNDINGS

Evaluate = Callable[[Tensor, Tensor], Tensor]
"""From the positions (rows,) of some fits and parameters (rows, P) for them, values (rows, M)."""

# Each change of h is by up to five orders of magnitude, so this many span any sensible units.
_MAX_RETRIES = 7
# An estimate with a larger relative error says only in which direction h should change.
_LARGEST_MEANINGFUL_ERROR = 0.1
# If a shorter step did not help, f itself is noisy, as an ODE solver is. Try one this much longer.
_GROWTH_AGAINST_NOISE = 100
# T's divisor, which is the 3! of the cubic term in Taylor's series.
_TRUNCATION_DIVISOR = 6


class Differences(NamedTuple):
    """Columns of Jacobians. The leading shape is (fits, P), or (columns,) within this module."""

    slopes: Tensor
    """(..., M)."""
    step: Tensor
    """h."""
    error: Tensor
    """R + T, but at most 1 for finite slopes."""
    uncertainty: Tensor
    """A generous bound on the norm of the slopes' error, which holds on a kink too."""
    better_step: Tensor
    """The h to try next."""


def offsets(params: Tensor, steps: Tensor, bounds: Bounds | None) -> tuple[Tensor, Tensor]:
    """a and b for each entry, as they are after rounding. They are zero for a fixed parameter."""
    first = steps.copysign(params)  # The longer one leads away from zero.
    if bounds is None:
        return (params + first) - params, (params - first / 2) - params
    room_above = bounds.upper - params
    room_below = params - bounds.lower
    is_central = torch.minimum(room_above, room_below) >= steps
    inwards = torch.where(room_above >= room_below, steps, -steps)
    first = bounds.clamp(params + torch.where(is_central, first, inwards)) - params
    second = torch.where(is_central, -first, first) / 2
    return first, (params + second) - params


def slope_of_parabola(
    first: Tensor,
    second: Tensor,
    first_slope: Tensor,
    second_slope: Tensor,
) -> Tensor:
    """s, from the offsets (rows,) and the slopes (rows, M) over them."""
    weight = (first / (first - second)).nan_to_num(0, 0, 0)
    return torch.lerp(first_slope, second_slope, weight[:, None])


def differentiate(
    evaluate: Evaluate,
    params: Tensor,
    values: Tensor,
    bounds: Bounds | None,
) -> Differences:
    """Each fit's Jacobian, given its parameters (fits, P) and its values (fits, M) there."""
    estimator = _Estimator(evaluate, params, values, bounds)
    good_enough = torch.finfo(params.dtype).eps ** 0.5
    columns = torch.arange(params.numel(), device=params.device)
    best = estimator.estimate(columns, estimator.first_steps)
    steps = best.better_step
    goes_on = (best.error > good_enough) & estimator.is_worth_retrying

    # `columns`, `steps` and `goes_on` cover only the columns that were estimated last.
    for _ in range(_MAX_RETRIES):
        rows = goes_on.nonzero()[:, 0]
        if not len(rows):
            break
        columns = columns[rows]
        before = select_rows(best, columns)
        trial = estimator.estimate(columns, steps[rows])
        is_better = trial.error < before.error / 2
        for whole, part in zip(best, where_rows(is_better, trial, before)):
            whole[columns] = part

        was_meaningless = before.error > _LARGEST_MEANINGFUL_ERROR
        has_other_step = trial.better_step != trial.step
        is_searching = was_meaningless & (trial.error > good_enough) & has_other_step
        is_noisy = ~was_meaningless & ~is_better & (trial.step < before.step)
        steps = torch.where(is_noisy, _GROWTH_AGAINST_NOISE * before.step, trial.better_step)
        goes_on = is_searching | is_noisy
    return Differences(*(part.unflatten(0, params.shape) for part in best))


class _Estimator:
    """Column c belongs to the fit c // P, and to its parameter c % P."""

    def __init__(
        self,
        evaluate: Evaluate,
        params: Tensor,
        values: Tensor,
        bounds: Bounds | None,
    ) -> None:
        self._evaluate = evaluate
        self._params = params
        self._values = values
        self._bounds = bounds
        self._epsilon = torch.finfo(params.dtype).eps
        # The best h, as a share of the parameter, if the curve changes by its own size when the
        # parameter does. R and T are then both about the square of this.
        self._step_share = self._epsilon ** (1 / 3)
        self._curve_sizes = torch.linalg.vector_norm(values, dim=-1)

        is_zero = params == 0
        sizes = params.abs()
        self.first_steps = self._step_share * sizes.masked_fill(is_zero, 1).flatten()
        # A parameter without effect must not be tried at absurd values, at which f may never
        # return. So h is at most the largest of 1, the parameter, and the curve, whose units the
        # parameter may share. A parameter at zero has no known units, and so no limit.
        longest = torch.maximum(sizes, self._curve_sizes[:, None].clamp_min(1))
        self._longest_steps = longest.masked_fill_(is_zero, math.inf).flatten()
        is_worth_retrying = self._curve_sizes.isfinite()[:, None].expand_as(params)
        if bounds is not None:
            is_worth_retrying = is_worth_retrying & (bounds.lower < bounds.upper)
        self.is_worth_retrying = is_worth_retrying.flatten()

    def estimate(self, columns: Tensor, steps: Tensor) -> Differences:
        """The slopes of these columns with these steps h, both (columns,), from two values each."""
        size = self._params.shape[1]
        fits = columns // size
        places = columns % size
        bounds = None
        if self._bounds is not None:
            bounds = Bounds(self._bounds.lower[fits, places], self._bounds.upper[fits, places])
        first, second = offsets(self._params[fits, places], steps, bounds)
        first_slope, second_slope = self._slopes(fits, places, torch.stack([first, second]))
        slopes = slope_of_parabola(first, second, first_slope, second_slope)

        norm = torch.linalg.vector_norm(slopes, dim=-1)
        spread = torch.linalg.vector_norm(first_slope - second_slope, dim=-1)
        rounding = self._epsilon * self._curve_sizes[fits] / first.abs()
        rounding_error = (rounding / norm).nan_to_num_(1).clamp_max_(1)
        truncation_error = (spread / norm).square_() / _TRUNCATION_DIVISOR
        truncation_error.nan_to_num_(0).clamp_max_(1)
        error = (rounding_error + truncation_error).clamp_max_(1)

        # R goes as 1/h and T as h², so their sum is least at R = 2T. If the slopes differ only by
        # rounding, T is unknown, and h is chosen to give R the value that it has at a good step.
        factor = torch.where(
            spread > SAME_SLOPE_ROUNDINGS * rounding,
            (rounding_error / (2 * truncation_error)) ** (1 / 3),
            rounding_error / self._step_share**2,
        )
        is_finite = norm.isfinite()
        if not is_finite.all():
            # The parameter is at the edge of f's domain. One side may still serve.
            first_is_finite = first_slope.isfinite().all(-1, keepdim=True)
            one_sided = torch.where(first_is_finite, first_slope, second_slope)
            slopes = torch.where(is_finite[:, None], slopes, one_sided)
            error = error.masked_fill(~is_finite, 1)
            error = error.masked_fill(~slopes.isfinite().all(-1), math.inf)
            factor = factor.masked_fill(~is_finite, 0)  # Shorten h as far as one retry may.
        better_steps = steps * factor.clamp_(self._step_share, 1 / self._step_share)
        better_steps = torch.minimum(better_steps, self._longest_steps[columns])
        return Differences(
            slopes,
            steps.clone(),
            error,
            spread + SAME_SLOPE_ROUNDINGS * rounding,
            better_steps,
        )

    def _slopes(self, fits: Tensor, places: Tensor, both_offsets: Tensor) -> Tensor:
        """(2, columns, M), over offsets (2, columns) of the parameters `places` of the `fits`."""
        fits_twice = fits.repeat(2)
        moved = self._params.index_select(0, fits_twice)
        moved.scatter_add_(1, places.repeat(2)[:, None], both_offsets.view(-1, 1))
        if self._bounds is not None:
            moved = select_rows(self._bounds, fits_twice).clamp(moved)  # Against rounding.
        moved_values = self._evaluate(fits_twice, moved).unflatten(0, both_offsets.shape)
        changes = moved_values - self._values.index_select(0, fits)
        return changes.mul_(both_offsets.reciprocal().nan_to_num_(0, 0, 0)[..., None])
