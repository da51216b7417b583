"""One rule for derivatives: the model's own where they hold, and finite differences elsewhere.

The fits first run on the model's Jacobian, from autograd or from `jac`. One at which it is not
finite ends there. A Jacobian that is finite but wrong, as after an operation that autograd treats
as a constant, shows only against differences. The verdict screens every fit for that, and a few
of the doubtful ones are compared with differences at their starts and ends.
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
from torchsecond.curves.misfit import Misfit
from torchsecond.curves.verdict import Fits

# How many fits are compared with differences. A wrong derivative shows in nearly any.
_CHECKED_FITS = 8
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
    fits = solve(misfit, curves)
    if misfit.by_differences:
        return Outcome(fits, used_differences=True, jacobian_is_wrong=False)
    differenced = misfit._replace(by_differences=True)
    if _jacobian_is_wrong(misfit, curves, fits):
        return Outcome(solve(differenced, curves), used_differences=True, jacobian_is_wrong=True)
    rows = fits.lacks_derivative.nonzero()[:, 0]
    if len(rows):
        repeated = solve(differenced, curves.rows(rows))
        fits = with_rows(fits, rows, repeated)
    return Outcome(fits, used_differences=len(rows) > 0, jacobian_is_wrong=False)


def _jacobian_is_wrong(misfit: Misfit, curves: Curves, fits: Fits) -> bool:
    rows = fits.doubts_derivative.nonzero()[:, 0]
    if not len(rows):
        return False
    if len(rows) > _CHECKED_FITS:
        # Half are those with the worst statuses, as a wrong Jacobian seldom lets a fit converge.
        half = _CHECKED_FITS // 2
        worst = fits.status[rows].topk(half).indices
        rows = torch.cat([rows[worst], rows[:: len(rows) // half][:half]])
    sample = curves.rows(torch.cat([rows, rows]))
    params = torch.cat([curves.start[rows], fits.params[rows]])
    with torch.inference_mode():
        values, jacobian = misfit.model_jacobian(sample, params)
        differences = misfit.differences(sample, params, values)
        gaps = torch.linalg.vector_norm(jacobian - differences.slopes, dim=-1)
        norms = torch.linalg.vector_norm(differences.slopes, dim=-1)
        allowed = 2 * differences.uncertainty + torch.finfo(params.dtype).eps ** 0.25 * norms
        return bool((gaps > allowed).any())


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
            if derivatives.hessian.isfinite().all():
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
