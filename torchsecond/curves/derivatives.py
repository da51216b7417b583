"""One rule for derivatives: the model's own where they hold, and finite differences elsewhere.

The fits first run on the model's Jacobian, from autograd or from `jac`. One at which it is not
finite ends there. A Jacobian that is finite but wrong, as after an operation that autograd treats
as a constant, shows only against differences. So the solver compares a few fits that drag on, the
verdict screens every fit, and a few doubtful ones are compared at their starts and ends.
The fits that the Jacobian failed, or all if it is wrong, are then repeated with differences.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.implicit import Derivatives, autograd_derivatives
from torchsecond.batch.records import with_rows
from torchsecond.curves.calling import Library
from torchsecond.curves.data import Curves
from torchsecond.curves.differences import offsets, slope_of_parabola
from torchsecond.curves.misfit import CHECKED_FITS, Misfit, WrongJacobianError
from torchsecond.curves.verdict import Fits

# A gradient from differences has lost a third of its digits, so its differences need longer steps.
_HESSIAN_STEP_FACTOR = 30


class Outcome(NamedTuple):
    fits: Fits
    used_differences: bool
    """For any of the fits."""
    jacobian_is_wrong: bool


def fit_with_sound_derivatives(
    solve: Callable[[Misfit, Curves], Fits],
    misfit: Misfit,
    curves: Curves,
) -> Outcome:
    """The fits by `solve`, which is called again with differences where the rule above says so."""
    if misfit.by_differences:
        return Outcome(solve(misfit, curves), used_differences=True, jacobian_is_wrong=False)
    differenced = misfit._replace(by_differences=True)
    try:
        fits = solve(misfit, curves)
        _check_doubtful_fits(misfit, curves, fits)
    except WrongJacobianError:
        return Outcome(solve(differenced, curves), used_differences=True, jacobian_is_wrong=True)
    rows = fits.lacks_derivative.nonzero()[:, 0]
    if len(rows):
        repeated = solve(differenced, curves.rows(rows))
        fits = with_rows(fits, rows, repeated)
    return Outcome(fits, used_differences=len(rows) > 0, jacobian_is_wrong=False)


def _check_doubtful_fits(misfit: Misfit, curves: Curves, fits: Fits) -> None:
    """Raise `WrongJacobianError` if differences contradict J at a sample of the doubtful fits."""
    rows = fits.doubts_derivative.nonzero()[:, 0]
    if not len(rows):
        return
    if len(rows) > CHECKED_FITS:
        # Half are those with the worst statuses, as a wrong Jacobian seldom lets a fit converge.
        half = CHECKED_FITS // 2
        worst = fits.status[rows].topk(half).indices
        evenly_spaced = rows[:: len(rows) // half][:half]
        rows = torch.cat([rows[worst], evenly_spaced])
    starts_and_ends = torch.cat([curves.start[rows], fits.params[rows]])
    misfit.check_jacobian(curves.rows(torch.cat([rows, rows])), starts_and_ends)


def derivatives_at_minima(
    misfit: Misfit,
    used_differences: bool,
    curves: Curves,
    params: Tensor,
) -> Derivatives:
    """The losses' gradients and Hessians, for the implicit function theorem."""
    if not used_differences and misfit.model.function.library is Library.TORCH:
        try:
            derivatives = autograd_derivatives(lambda moved: misfit.losses(curves, moved), params)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:  # An operation has no second derivative.
            pass
        else:
            hessian = derivatives.hessian
            if isinstance(hessian, Tensor) and hessian.isfinite().all():
                return derivatives
    return _derivatives_by_differences(misfit._replace(by_differences=True), curves, params)


def _derivatives_by_differences(misfit: Misfit, curves: Curves, params: Tensor) -> Derivatives:
    """The gradient is a difference of losses, and so has their graph back to the data."""
    plain = curves.map(Tensor.detach)
    with torch.no_grad():
        steps = misfit.differences(plain, params, misfit.model.values(plain.x, params)).step
        hessian = _slopes(
            lambda moved: misfit.linearised(plain, moved, 1.0).gradient,
            params,
            _HESSIAN_STEP_FACTOR * steps,
            plain.bounds,
        )
    gradient = _slopes(
        lambda moved: misfit.losses(curves, moved)[:, None],
        params,
        steps,
        plain.bounds,
    )
    return Derivatives(gradient[..., 0], hessian.mT)


def _slopes(
    function: Callable[[Tensor], Tensor],
    params: Tensor,
    steps: Tensor,
    bounds: Bounds | None,
) -> Tensor:
    """(fits, P, K): the derivatives of a function from (fits, P) to (fits, K)."""
    values = function(params)

    def slope_over(offset: Tensor, place: int) -> Tensor:
        moved = params.clone()
        moved[:, place] += offset
        if bounds is not None:
            moved = bounds.clamp(moved)
        return (function(moved) - values) * offset.reciprocal().nan_to_num(0, 0, 0)[:, None]

    firsts, seconds = offsets(params, steps, bounds)
    columns = []
    for place, (first, second) in enumerate(zip(firsts.mT, seconds.mT)):
        columns.append(
            slope_of_parabola(first, second, slope_over(first, place), slope_over(second, place)),
        )
    return torch.stack(columns, 1)
