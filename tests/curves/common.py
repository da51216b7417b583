"""Models that are written once for `m`, which is NumPy or torch, and SciPy's answers for them."""

import numpy as np
import scipy.optimize
from numpy.testing import assert_allclose

import torchsecond as ts

T = np.linspace(0, 4, 41)


def decay(m):
    return lambda t, size, rate, floor: size * m.exp(-rate * t) + floor


def noisy(values, deviation=0.02, count=None):
    """One noisy curve, or `count` of them."""
    shape = np.shape(values) if count is None else (count, *np.shape(values))
    return values + deviation * np.random.default_rng(3).normal(size=shape)


def by_scipy(f, x, y, p0, **options):
    """The estimates and their standard errors."""
    with np.errstate(all="ignore"):
        params, covariance = scipy.optimize.curve_fit(
            f, x, y, p0, ftol=1e-13, xtol=1e-13, **options
        )
    return params, np.sqrt(covariance.diagonal())


def assert_agrees(fit, expected, row=(), share=1e-3):
    """Converged, within this share of a standard error of SciPy, and with its errors."""
    fit = fit.numpy()
    params, errors = expected
    assert fit.converged.all(), fit.summary()
    assert_allclose((fit.params[row] - params) / errors, 0, atol=share)
    assert_allclose(fit.std_errors[row], errors, rtol=share)


def assert_fits_as_scipy(ours, theirs, x, truth, p0, deviation=0.02, share=1e-3, **options):
    """Alone, and as the last of a batch."""
    with np.errstate(all="ignore"):
        y = noisy(theirs(x, *truth), deviation, count=4)
    expected = by_scipy(theirs, x, y[-1], p0, **options)
    assert_agrees(ts.curve_fit(ours, x, y[-1], p0, **options), expected, share=share)
    assert_agrees(ts.curve_fit(ours, x, y, p0, **options), expected, row=-1, share=share)
