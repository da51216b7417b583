"""`curve_fit`: reads the arguments, gives the fits to the loop over a batch, and reports."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.batch.implicit import differentiable_minima
from torchsecond.batch.loop import solve_batch
from torchsecond.batch.records import map_tensors
from torchsecond.batch.statuses import CODES
from torchsecond.core.result import Status
from torchsecond.curves import options
from torchsecond.curves.calling import Library
from torchsecond.curves.data import Curves
from torchsecond.curves.derivatives import (
    Outcome,
    derivatives_at_minima,
    fit_with_sound_derivatives,
)
from torchsecond.curves.fitted import CurveFit
from torchsecond.curves.full_output import full_output_of
from torchsecond.curves.gaps import NanPolicy
from torchsecond.curves.inputs import Arguments, Inputs, read_inputs
from torchsecond.curves.misfit import Misfit
from torchsecond.curves.model import build_model
from torchsecond.curves.solver import CurveSolver
from torchsecond.curves.verdict import Fits
from torchsecond.curves.xdata import tensors_of
from torchsecond.objective.modes import own_modes


def curve_fit(
    f: Callable[..., object],
    xdata: object,
    ydata: object,
    p0: object = None,
    sigma: object = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: object = (-math.inf, math.inf),
    method: str | None = None,
    jac: Callable[..., object] | str | None = None,
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    nan_policy: str | None = None,
    max_iter: int | None = None,
    maxfev: int | None = None,
    max_nfev: int | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    full_output: bool = False,
    progress: bool = False,
    batched_x: bool = False,
) -> Any:
    """Fit f(x, *params) to one curve, as SciPy's `curve_fit` does, or to each curve of a batch.

    Args:
        f: the model of one curve, in torch, NumPy, SciPy or `math`.
        xdata: (M,) or (K, M), a table, or a dictionary of columns. All fits share it.
        ydata: (M,) for one curve, or (..., M) for many. It may be masked, or complex.
        p0: the start: (P,), (..., P), or a list with a number or an array for each parameter.
            By default ones, or the middle of the bounds.
        sigma: standard deviations that broadcast to `ydata`, or the errors' (M, M) covariance.
        absolute_sigma: take `sigma` as it is. Otherwise its scale is estimated from the residuals.
        check_finite: True refuses data that are not finite even in a batch, and False never does.
        bounds: (lower, upper), each a number or shaped as `p0`. Equal bounds fix a parameter.
        method: "lm", "trf" and "dogbox" all run the same Levenberg-Marquardt method.
        jac: jac(x, *params) gives the (M, P) Jacobian. "2-point", "3-point" and "cs" all ask for
            finite differences. By default autograd is used where it holds.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan", or "poisson" for counts.
        f_scale: the residual at which a robust loss sets in.
        nan_policy: "omit" leaves out the points that are NaN, and "raise" refuses them. By default
            they are an error in one curve, and in a batch give their fit `INVALID_DATA`.
        max_iter, maxfev, max_nfev: three names for the most trial steps of each fit; 1,000 if None.
        ftol, xtol, gtol: MINPACK's tolerances. Without them a fit goes on down to rounding.
        full_output: return SciPy's (popt, pcov, infodict, mesg, ier) in place of the fit.
        progress: show a progress bar.
        batched_x: each fit has its own `xdata`, as (..., M) or (..., K, M).

    Returns:
        A `CurveFit`, or with `full_output` SciPy's tuple.

    Example:
        >>> t = torch.linspace(0, 2, 20)
        >>> y = torch.tensor([[2.0], [3.0]]) * torch.exp(-1.5 * t)
        >>> fit = ts.curve_fit(lambda t, size, rate: size * torch.exp(-rate * t), t, y, p0=[1, 1])
        >>> fit.params.round(decimals=3).tolist()
        [[2.0, 1.5], [3.0, 1.5]]
    """
    options.check_loss(loss, f_scale, sigma)
    options.check_method(method, jac)
    options.check_nan_policy(nan_policy, check_finite)
    options.check_flags(absolute_sigma=absolute_sigma, batched_x=batched_x, full_output=full_output)
    max_trials = options.read_max_trials(max_iter, maxfev, max_nfev)
    tolerances = options.read_tolerances(ftol, xtol, gtol)

    def solve(misfit: Misfit, curves: Curves) -> Fits:
        solver = CurveSolver(misfit, tolerances, absolute_sigma)
        # Autograd's bookkeeping would be a good part of each small operation.
        with torch.inference_mode():
            fits = solve_batch(solver, curves, max_rounds=max_trials, progress=progress, unit="fit")
        return map_tensors(Tensor.clone, fits)  # As ordinary tensors.

    wants_graph = torch.is_grad_enabled()
    with own_modes(), _quiet_numpy():
        with torch.set_grad_enabled(wants_graph):
            arguments = Arguments(f, xdata, ydata, p0, sigma, bounds, batched_x)
            inputs = read_inputs(arguments, NanPolicy(nan_policy, check_finite))
        if loss == "poisson":
            _check_counts(inputs)
        curves = inputs.curves.map(Tensor.detach)
        model = build_model(f, jac if callable(jac) else None, curves, inputs.first_call)
        by_differences = isinstance(jac, str) or not model.has_derivatives
        misfit = Misfit(model, loss, float(f_scale), by_differences)
        outcome = fit_with_sound_derivatives(solve, misfit, curves)

        fits = outcome.fits
        if not inputs.batch and fits.loss.isnan():
            positive = ", and positive" if loss == "poisson" else ""
            raise ValueError(
                "f or the data are not finite at p0, or no point is left to fit. "
                f"Start where f is defined{positive}.",
            )
        if wants_graph and _requires_grad(inputs, misfit):
            fits = fits._replace(params=_with_graph(inputs, misfit, outcome))

    fit = CurveFit(f, inputs, fits)
    if model.function.library is Library.NUMPY and not fits.params.requires_grad:
        fit = fit.numpy()
    _warn_of_failures(fit, misfit, outcome)
    if not full_output:
        return fit
    with own_modes(), _quiet_numpy():
        misfit = misfit._replace(by_differences=outcome.used_differences)
        return full_output_of(fit, misfit, curves, fits)


@contextmanager
def _quiet_numpy() -> Iterator[None]:
    """An overflow at a trial point is no news, nor is NumPy's complaint about taking a tensor."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "__array_wrap__", DeprecationWarning)
        yield


def _check_counts(inputs: Inputs) -> None:
    if inputs.first_call.values.is_complex():
        raise ValueError('With loss="poisson", ydata must be counts, but is complex.')
    if not inputs.batch and (inputs.curves.y < 0).any():
        fault = "ydata must be counts, but some are negative"
        raise ValueError(f'With loss="poisson", {fault}. Fit the raw counts.')


def _requires_grad(inputs: Inputs, misfit: Misfit) -> bool:
    curves = inputs.curves
    data = [*tensors_of(curves.x), curves.y, curves.sigma, curves.whitener, *(curves.bounds or ())]
    return misfit.model.holds_graph or any(part is not None and part.requires_grad for part in data)


def _with_graph(inputs: Inputs, misfit: Misfit, outcome: Outcome) -> Tensor:
    """The estimates, differentiable in whatever requires grad."""
    x_requires_grad = any(part.requires_grad for part in tensors_of(inputs.curves.x))
    if x_requires_grad and misfit.model.function.library is not Library.TORCH:
        raise ValueError(
            "xdata requires grad, but f leaves torch, so there is no derivative in xdata. "
            "Detach xdata, or write f in torch operations.",
        )
    if outcome.jacobian_is_wrong and (x_requires_grad or misfit.model.holds_graph):
        warnings.warn(
            "autograd lacks a part of f's derivative. The estimates are right, but their gradients "
            "in xdata and in f's own tensors may lack it too.",
            stacklevel=3,
        )
    derivatives = partial(derivatives_at_minima, misfit, outcome.used_differences)
    converged = outcome.fits.status == CODES[Status.CONVERGED]
    return differentiable_minima(derivatives, inputs.curves, outcome.fits.params, converged)


def _warn_of_failures(fit: CurveFit, misfit: Misfit, outcome: Outcome) -> None:
    """Warn of a wrong `jac`, and once of all the fits that did not converge."""
    if outcome.jacobian_is_wrong and misfit.model.jac is not None:
        message = (
            "jac is not the derivative of f, so finite differences were used. Correct or remove it."
        )
        warnings.warn(message, stacklevel=3)
    message = fit._failures()
    if not message:
        return
    if misfit.model.function.last_error is not None:
        message += f" At some parameters, f raised {misfit.model.function.last_error}."
    # It is a UserWarning, and the class that programs written for SciPy filter or catch.
    from scipy.optimize import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel=3)
