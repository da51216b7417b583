"""`curve_fit`: checks the arguments, and gives the fits to the loop over a batch."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsecond.batch.implicit import differentiable_minima
from torchsecond.batch.loop import solve_batch
from torchsecond.batch.records import detached
from torchsecond.core.options import FLAG, POSITIVE, at_least, one_of
from torchsecond.curves.fitted import CurveFit
from torchsecond.curves.inputs import Curves, read_curves
from torchsecond.curves.misfit import LOSSES, ROBUST, Misfit
from torchsecond.curves.model import Model
from torchsecond.curves.solver import CurveSolver
from torchsecond.objective.modes import own_modes

_MAX_ITER = 1000


def curve_fit(
    f: Callable[..., Tensor],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = (-math.inf, math.inf),
    loss: str = "linear",
    f_scale: float = 1.0,
    nan_policy: str | None = None,
    max_iter: int | None = None,
    progress: bool = False,
    batched_x: bool = False,
) -> CurveFit:
    """Fit f(x, *params) to one curve, as `scipy.optimize.curve_fit` does, or to a batch, each on its own.

    Args:
        f: the model of one curve, in torch operations.
        xdata: (M,) or (K, M), shared by all fits.
        ydata: (M,) for one curve, or (..., M) for many.
        p0: the start, (P,) or (..., P); by default ones, or the middle of the bounds.
        sigma: the errors' standard deviations, which broadcast to `ydata`; or their (M, M) covariance.
        absolute_sigma: take `sigma` as it is. Otherwise its scale is estimated from the residuals.
        bounds: (lower, upper), each a number, (P,) or (..., P). Equal bounds fix a parameter.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan", or "poisson" for counts.
        f_scale: the residual at which a robust loss sets in.
        nan_policy: "omit" leaves out the points that are NaN, and "raise" refuses them. By default they
            are an error in one curve, and in a batch give their fit the status `INVALID_DATA`.
        max_iter: the most trial steps for each fit; 1,000 if None.
        progress: show a progress bar.
        batched_x: each fit has its own `xdata`, as (..., M) or (..., K, M).

    Example:
        >>> t = torch.linspace(0, 2, 20)
        >>> y = torch.tensor([[2.0], [3.0]]) * torch.exp(-1.5 * t)
        >>> fit = ts.curve_fit(lambda t, size, rate: size * torch.exp(-rate * t), t, y, p0=[1, 1])
        >>> fit.params.round(decimals=3).tolist()
        [[2.0, 1.5], [3.0, 1.5]]
    """
    _check_options(loss, f_scale, sigma, nan_policy, max_iter, absolute_sigma, batched_x)
    wants_graph = torch.is_grad_enabled()
    with own_modes():
        with torch.set_grad_enabled(wants_graph):
            curves, batch, names = read_curves(f, xdata, ydata, p0, sigma, bounds, batched_x)
        if not len(curves.y):
            raise ValueError(f"ydata holds no curves: its batch has shape {batch}.")
        plain = detached(curves)
        _check_data(plain, loss, nan_policy, is_alone=not batch)
        misfit = Misfit(Model(f, plain.rows(slice(1))), loss, float(f_scale), omits=nan_policy == "omit")
        max_rounds = _MAX_ITER if max_iter is None else max_iter
        solver = CurveSolver(misfit, absolute_sigma)
        fits = solve_batch(solver, plain, max_rounds=max_rounds, progress=progress, unit="fit")
        if not batch and fits.loss.isnan():
            raise ValueError(
                "f or its derivatives are not finite at p0, or no point is left to fit. Start where f is defined"
                f"{', and positive' if loss == 'poisson' else ''}; look for a root, logarithm or power at zero."
            )
        data = (curves.x, curves.y, curves.sigma, curves.whitener, *(curves.bounds or ()))
        data_require_grad = any(part is not None and part.requires_grad for part in data)
        if wants_graph and (misfit.model.uses_gradients or data_require_grad):
            params = differentiable_minima(misfit.derivatives, curves, fits.params, fits.status == 0)
            fits = fits._replace(params=params)
    fit = CurveFit(f, curves, fits, batch, names)
    if problems := fit._problems():
        warnings.warn(problems, stacklevel=2)
    return fit


def _check_options(loss: str, f_scale: float, sigma: Any, nan_policy: Any, max_iter: Any, *flags: bool) -> None:
    one_of(*LOSSES).check("loss", loss)
    POSITIVE.check("f_scale", f_scale)
    one_of(None, "raise", "omit").check("nan_policy", nan_policy)
    at_least(0).or_none().check("max_iter", max_iter)
    for name, flag in zip(("absolute_sigma", "batched_x"), flags):
        FLAG.check(name, flag)
    if f_scale != 1 and loss not in ROBUST:
        raise ValueError(f"f_scale has no effect with loss={loss!r}. It needs one of {', '.join(ROBUST)}.")
    if sigma is not None and loss == "poisson":
        raise ValueError('sigma has no effect with loss="poisson", where the mean sets the variance. Remove it.')


def _check_data(curves: Curves, loss: str, nan_policy: str | None, is_alone: bool) -> None:
    """A fault in one curve of a batch is left to that fit's status, unless NaN is to be refused."""
    if nan_policy == "omit" and curves.whitener is not None:
        raise ValueError('nan_policy="omit" cannot be used with a covariance as sigma. Remove those points from both.')
    for name, values in (("xdata", curves.x), ("ydata", curves.y), ("sigma", curves.sigma)):
        is_common = is_alone or (name == "xdata" and not curves.has_own_x)
        if values is None or not (is_common or nan_policy == "raise"):
            continue
        if nan_policy != "omit" and values.isnan().any():
            raise ValueError(f'{name} holds NaN. Pass nan_policy="omit" to leave those points out.')
        if is_common and name != "sigma" and values.isinf().any():
            raise ValueError(f'{name} holds infinity. Make those points NaN, and pass nan_policy="omit".')
    if curves.sigma is not None and (is_alone or not curves.sigma.stride(0)) and (curves.sigma[0] <= 0).any():
        raise ValueError("sigma must be positive. To give a point no weight, make its sigma infinite.")
    if loss == "poisson" and is_alone and (curves.y < 0).any():
        raise ValueError('With loss="poisson", ydata must be counts, but some are negative. Fit the raw counts.')
