"""Each fit's status and covariance.

As for the optimizers, a fit has converged if an undamped step promises no more than rounding. With
the gradient g and WWᵀ = (JᵀJ)⁻¹, that step lowers the loss by ‖Wᵀg‖²/2.

That test can fail at a minimum in three cases: on a kink g is not zero, differences of f are not
exact, and terms that cancel within f add noise to the loss. There the search must have ended, and
what is left to gain must be far below the estimates' own uncertainty.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.statuses import CODES
from torchsecond.core.result import Status
from torchsecond.curves.damped import loss_from_rounding
from torchsecond.curves.data import Curves
from torchsecond.curves.misfit import Linearised, Misfit
from torchsecond.linalg.rounding import CURVE_RANK_ROUNDINGS

# Where rounding cannot be the measure, a step of this many standard errors is negligible.
_NEGLIGIBLE_STANDARD_ERRORS = 0.01
# The verdict allows this many times the search's `loss_from_rounding`, which is twice the error in
# each parameter.
_PARAMETER_ROUNDING_MARGIN = 4
# A move that changes the curve by √ε of its size must be predicted to ε to this power of that size.
# It lies midway between a wrong Jacobian's error, √ε, and that of rounding and curvature, ε.
_PREDICTION_EPSILON_POWER = 0.75


class Endpoint(NamedTuple):
    """Where each fit's search stopped. Tensors are (fits,) unless they say otherwise."""

    params: Tensor
    """(fits, P)."""
    iterations: Tensor
    trials: Tensor
    meets_tolerance: Tensor
    """Whether it stopped at a tolerance that the user gave."""
    kink_curvature: Tensor
    """(fits, P, P): what `kinks.py` measured beyond JᵀJ."""


class Fits(NamedTuple):
    """The results. Tensors are (fits,) unless they say otherwise."""

    params: Tensor
    """(fits, P)."""
    covariance: Tensor
    """(fits, P, P)."""
    loss: Tensor
    iterations: Tensor
    trials: Tensor
    status: Tensor
    """The codes of `batch/statuses.py`."""
    lacks_derivative: Tensor
    """Whether the curve is finite, but its Jacobian is not or has left a parameter at its start."""
    doubts_derivative: Tensor
    """Whether the model's own Jacobian should be compared with differences."""


class _InverseRoot(NamedTuple):
    matrix: Tensor
    """(fits, P, P): W, with WWᵀ = (JᵀJ)⁻¹ in some chosen parameters and zero in the rest."""
    is_singular: Tensor


def judged(
    misfit: Misfit,
    curves: Curves,
    end: Endpoint,
    is_finished: Tensor,
    absolute_sigma: bool,
) -> Fits:
    """The results of fits that stopped at `end`, from a new Jacobian there.

    Args:
        is_finished: (fits,), False where the budget ended the search.
        absolute_sigma: do not scale the covariance by the residuals' variance.
    """
    epsilon = torch.finfo(end.params.dtype).eps
    linear = misfit.linearised(curves, end.params, least_curvature=epsilon)  # As in SciPy.
    jacobian = linear.weighted_jacobian
    gradient = linear.gradient
    norms = torch.linalg.vector_norm(jacobian, dim=-1)
    # The relative error of J, below which no direction can be told from a flat one.
    accuracy = epsilon ** (2 / 3) if misfit.by_differences else epsilon

    # The covariance covers a parameter that rests on a bound. The test for a minimum does not.
    varies = _varies(curves)
    root = _inverse_root(jacobian, norms, varies, accuracy)
    free_root = root
    if curves.bounds is not None:
        free = curves.bounds.free(end.params, gradient)
        free_root = _inverse_root(jacobian, norms, free, accuracy)

    points = _counted_points(curves)
    is_minimum = _is_minimum(misfit, linear, end, is_finished, free_root, norms, points)
    is_variance_known = absolute_sigma or misfit.loss == "poisson"
    freedom = points - varies.sum(-1)
    least_freedom = 0 if is_variance_known else 1  # Estimating the variance takes a point.
    is_unidentified = root.is_singular | (freedom < least_freedom)
    covariance = root.matrix @ root.matrix.mT
    if not is_variance_known:
        covariance *= (2 * linear.loss / freedom)[:, None, None]
    covariance.masked_fill_(is_unidentified[:, None, None], math.inf)

    is_finite = linear.loss.isfinite() & (points > 0)
    is_invalid = ~(is_finite & (norms + gradient).isfinite().all(-1))
    # A column of zeros may mean that autograd has lost sight of the parameter.
    is_stuck = (varies & (norms == 0) & (end.params == curves.start)).any(-1)
    status = torch.where(is_finished, CODES[Status.STALLED], CODES[Status.MAX_ITER])
    status.masked_fill_(is_minimum, CODES[Status.CONVERGED])
    status.masked_fill_(is_minimum & is_unidentified, CODES[Status.UNIDENTIFIED])
    status.masked_fill_(is_invalid, CODES[Status.INVALID_DATA])
    doubts_derivative = torch.zeros_like(is_invalid)
    if not misfit.by_differences:
        is_sound = is_minimum & _predicts_short_move(misfit, curves, end.params, linear, varies)
        doubts_derivative = ~(is_sound | is_invalid)
    return Fits(
        params=end.params.masked_fill(is_invalid[:, None], math.nan),
        covariance=covariance.masked_fill_(is_invalid[:, None, None], math.nan),
        loss=linear.loss.masked_fill(is_invalid, math.nan),
        iterations=end.iterations,
        trials=end.trials,
        status=status,
        lacks_derivative=is_finite & (is_invalid | is_stuck),
        doubts_derivative=doubts_derivative,
    )


def _varies(curves: Curves) -> Tensor:
    """(fits, P): the parameters that equal bounds do not fix."""
    if curves.bounds is None:
        return torch.ones_like(curves.start, dtype=torch.bool)
    return curves.bounds.lower < curves.bounds.upper


def _predicts_short_move(
    misfit: Misfit,
    curves: Curves,
    params: Tensor,
    linear: Linearised,
    varies: Tensor,
) -> Tensor:
    """Whether J predicts the curve after a move of all parameters, which costs one call of f.

    It is a screen: a right J also fails it on a kink or a bound. `derivatives.py` then compares
    some of the fits that failed with differences.
    """
    epsilon = torch.finfo(params.dtype).eps
    curve_size = torch.linalg.vector_norm(linear.values, dim=-1)
    # Each parameter changes the curve by a slightly different amount, lest two errors cancel.
    shares = torch.linspace(1, 2, params.shape[1], dtype=params.dtype, device=params.device)
    changes = torch.outer(curve_size * epsilon**0.5, shares)
    steps = changes / torch.linalg.vector_norm(linear.jacobian, dim=-1)
    # A parameter with all but no effect stays, as f must not be tried at absurd values.
    moved = torch.where(steps <= params.abs() + 1.0, params + steps, params)
    if curves.bounds is not None:
        moved = curves.bounds.clamp(moved)
    move = moved - params

    predicted = linear.values + torch.bmm(move.unsqueeze(1), linear.jacobian).squeeze(1)
    found = curves.whitened(misfit.model.values(curves.x, moved))
    error = torch.linalg.vector_norm(found - predicted, dim=-1)
    is_near = error <= curve_size * epsilon**_PREDICTION_EPSILON_POWER
    # The column of a parameter that did not move has not been tested.
    return is_near & (move.bool() == varies).all(-1)


def _counted_points(curves: Curves) -> Tensor:
    """(fits,): those that are neither left out nor of infinite sigma."""
    counts = torch.ones_like(curves.y, dtype=torch.bool)
    if curves.gaps is not None:
        counts &= ~curves.gaps
    if curves.sigma is not None:
        counts &= curves.sigma < math.inf
    return counts.sum(-1)


def _is_minimum(
    misfit: Misfit,
    linear: Linearised,
    end: Endpoint,
    is_finished: Tensor,
    root: _InverseRoot,
    norms: Tensor,
    points: Tensor,
) -> Tensor:
    """(fits,): whether each fit passes the tests that the module's docstring states.

    Args:
        root: for the parameters that no bound holds.
        norms: (fits, P), of J's columns.
        points: (fits,), the number that count.
    """
    whitened_gradient = (linear.gradient[:, None] @ root.matrix)[:, 0]
    gain = whitened_gradient.square().sum(-1) / 2
    from_params = loss_from_rounding(end.params, norms.square())
    rounding = linear.noise + _PARAMETER_ROUNDING_MARGIN * from_params
    is_minimum = (gain <= rounding) | end.meets_tolerance
    if is_minimum.all():
        return is_minimum

    # A step of one standard error changes the loss by half the errors' variance.
    negligible = rounding + _NEGLIGIBLE_STANDARD_ERRORS**2 * linear.loss / points
    # Terms that cancel within f, as in a + b·x far from x = 0, leave an error in each value like
    # that from rounding the parameters. Its product with the residuals is noise in the loss.
    from_cancellation = (2 * linear.loss * from_params / points).sqrt()
    is_hidden_by_noise = misfit.by_differences | (gain <= from_cancellation)
    is_minimum |= is_finished & is_hidden_by_noise & (gain <= negligible)
    # In the coordinates of W, JᵀJ is the identity. A fit is on a kink if the curvature S of
    # `kinks.py` exceeds 1 there, and what it can gain is then that of a step by I + WᵀSW.
    curvature = root.matrix.mT @ end.kink_curvature @ root.matrix
    is_on_kink = curvature.diagonal(0, 1, 2).sum(-1) > 1
    curvature.diagonal(0, 1, 2).add_(1)
    step = torch.linalg.solve_ex(curvature, whitened_gradient[..., None]).result[..., 0]
    gain_along_kink = torch.linalg.vecdot(whitened_gradient, step).abs() / 2
    return is_minimum | (is_finished & is_on_kink & (gain_along_kink <= negligible))


def _inverse_root(jacobian: Tensor, norms: Tensor, chosen: Tensor, accuracy: float) -> _InverseRoot:
    """By QR of J with unit columns. Where J is singular, W treats each parameter alone.

    Args:
        jacobian: (fits, P, M).
        norms, chosen: (fits, P), the norms of J's columns and the parameters to include.
        accuracy: the relative error of J.
    """
    units = torch.where(chosen & (norms > 0), 1 / norms, 0)
    unit_columns = (jacobian * units[..., None]).nan_to_num_(0, 0, 0)
    # A parameter that is not chosen gets a row of its own, which keeps the triangle invertible.
    stacked = torch.cat([unit_columns, (~chosen).to(norms.dtype).diag_embed()], -1)
    triangle = torch.linalg.qr(stacked.mT, mode="r").R
    identity = torch.ones_like(norms).diag_embed()
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
    # With unit columns, the inverse's norm is the condition number to within a factor of √P.
    condition = torch.linalg.matrix_norm(inverse)
    is_singular = ~(condition * (CURVE_RANK_ROUNDINGS * norms.shape[1] * accuracy) < 1)
    inverse = torch.where(is_singular[:, None, None], identity, inverse)
    return _InverseRoot(inverse * units[..., None], is_singular)
