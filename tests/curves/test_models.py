"""Models in NumPy, SciPy and `math`, and models that misbehave."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.special
import scipy.stats
import torch
from numpy.testing import assert_allclose

import torchsecond as ts
from tests.curves.common import T, assert_agrees, assert_fits_as_scipy, by_scipy, decay, noisy

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:torch.vmap cannot")
TEMPLATE = np.exp(-((T - 2) ** 2))
SPLINE = scipy.interpolate.CubicSpline(T, TEMPLATE)


def voigt(x, area, centre, width, damping):
    return area * scipy.special.voigt_profile(x - centre, width, damping)


def by_a_loop(t, size, rate):
    return [size * math.exp(-rate * time) for time in t]


def filled_in_place(t, size, onset):
    values = np.zeros_like(t)
    values[t > onset] = size * (t[t > onset] - onset) ** 2
    return values


def shifts_its_x_in_place(t, size, centre):
    t = t.copy()
    t -= centre
    return size / (1 + t**2)


def logistic_by_ode(t, rate, capacity):
    def slope(size, _):
        return rate * size * (1 - size / capacity)

    return scipy.integrate.odeint(slope, 0.1, t, rtol=1e-11, atol=1e-11)[:, 0]


def by_quadrature(t, size, rate):
    def integral(end):
        return scipy.integrate.quad(lambda s: math.exp(-rate * s * s), 0, end)[0]

    return size * np.vectorize(integral)(t)


def normalised(t, size, rate):
    shape = np.exp(-rate * t)
    return size * shape / shape.max()


def mixes_rows_if_broadcast(t, size, rate):
    shape = np.exp(-rate * t)
    return size * shape / np.mean(shape)


def with_a_branch(t, size, power):
    if power < 1:
        return size * np.log1p(t) ** power
    return size * t**power


# The model, the truth and the start.
MODELS = {
    "Voigt": (voigt, [3, 2, 0.3, 0.2], [1, 1.8, 0.5, 0.5]),
    "stats": (lambda x, a, k: a * scipy.stats.gamma.pdf(x, k, scale=0.5), [2, 3], [1, 2]),
    "spline": (lambda x, gain, shift: gain * SPLINE(x - shift), [2, 0.2], [1, 0]),
    "template": (lambda x, gain, floor: TEMPLATE * gain + floor, [2, 1], [1, 0]),
    "polyval": (lambda x, *p: np.polyval(p, x), [1, -2, 3], [0, 0, 0]),
    "math of a parameter": (lambda x, a, b: a * x * math.cos(b) + b, [2, 0.5], [1, 0]),
    "a loop": (by_a_loop, [2, 1], [1, 2]),
    "filled in place": (filled_in_place, [2, 1.23], [1, 1]),
    "a shift in place": (shifts_its_x_in_place, [2, 1.5], [1, 1]),
    "an ODE": (logistic_by_ode, [2, 3], [1, 2]),
    "quadrature": (by_quadrature, [2, 0.7], [1, 1]),
    "normalised": (normalised, [2, 1], [1, 2]),
    "a mean over the curve": (mixes_rows_if_broadcast, [2, 1], [1, 2]),
    "a branch": (with_a_branch, [0.5, 1.5], [1, 0.9]),
    "NumPy only on a later branch": (with_a_branch, [0.5, 0.6], [1, 1.1]),
    "a constant": (lambda x, level: np.exp(level), [0.5], [0]),
}


@pytest.mark.filterwarnings("ignore:Excess work")  # From odeint, at a trial far from the minimum.
@pytest.mark.parametrize("name", MODELS)
def test_a_model_outside_torch_fits_as_in_scipy(name):
    f, truth, p0 = MODELS[name]

    def broadcast(x, *params):
        return np.zeros_like(x) + f(x, *params)

    assert_fits_as_scipy(f, broadcast, T, truth, p0)


def test_a_model_may_use_both_libraries():
    def ours(t, size, rate):
        return size * torch.exp(-rate * t) * scipy.special.erf(t) + TEMPLATE

    def theirs(t, size, rate):
        return size * np.exp(-rate * t) * scipy.special.erf(t) + TEMPLATE

    assert_fits_as_scipy(ours, theirs, T, [2, 1], [1, 2])


def test_a_model_that_broadcasts_takes_a_batch_in_few_calls():
    calls = []

    def counted(t, size, rate, floor):
        calls.append(None)
        return decay(np)(t, size, rate, floor)

    fit = ts.curve_fit(counted, T, noisy(decay(np)(T, 2, 1, 0.5), count=400), [1, 1, 1])
    assert fit.converged.all() and len(calls) < 200


@pytest.mark.parametrize("time_unit", [1e-12, 1e9])
@pytest.mark.parametrize("size_unit", [1e-15, 1e12])
def test_differences_are_free_of_units(time_unit, size_unit):
    y = noisy(decay(np)(T, 2, 1, 0.5))
    units = np.array([size_unit, 1 / time_unit, size_unit])
    fit = ts.curve_fit(decay(np), T * time_unit, y * size_unit, units * [1, 2, 0])
    params, errors = by_scipy(decay(np), T, y, [1, 2, 0])
    assert_agrees(fit, (params * units, errors * units))


def test_differences_find_a_narrow_peak_far_from_the_origin():
    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    epoch = np.array([0, 1.7e9, 0])
    y = noisy(peak(T, 3, 2, 0.5))
    params, errors = by_scipy(peak, T, y, [2, 1.8, 1])
    fit = ts.curve_fit(peak, T + epoch[1], y, epoch + np.array([2, 1.8, 1]))
    assert_agrees(fit, (params + epoch, errors))


@pytest.mark.parametrize("count", [None, 5])
def test_differences_keep_to_the_bounds(count):
    lower, upper = np.array([0, 1.2, 0.5]), np.array([1.5, 3, 0.5])
    outside = []

    def watched(t, *params):
        for value, low, high in zip(params, lower, upper):
            outside.append(bool((value < low).any() or (value > high).any()))
        return decay(np)(t, *params)

    y = noisy(decay(np)(T, 2, 1, 0.5), count=count)
    fit = ts.curve_fit(watched, T, y, [0, 3, 0.5], bounds=(lower, upper))
    assert fit.converged.all() and not any(outside)
    assert_allclose(fit.params, np.broadcast_to([1.5, 1.2, 0.5], fit.params.shape))


@pytest.mark.parametrize("m", [np, torch])
@pytest.mark.parametrize("reaction", ["raises", "asserts", "a number", "an array", "NaN"])
def test_a_forbidden_trial_is_only_a_step_too_long(m, reaction):
    trespasses = []

    def guarded(t, size, rate):
        if rate > 0:
            return size * m.exp(-rate * t)
        trespasses.append(None)
        assert reaction != "asserts"
        if reaction == "raises":
            raise ZeroDivisionError
        return {"a number": 1e10, "an array": m.full_like(t, 1e10), "NaN": t * math.nan}[reaction]

    y = noisy(2 * np.exp(-0.1 * T), count=3)
    expected = by_scipy(lambda t, a, b: a * np.exp(-b * t), T, y[1], [2, 0.1])
    assert_agrees(ts.curve_fit(guarded, T, y, [2, 3]), expected, row=1)
    assert trespasses


def test_an_error_at_one_fits_start_costs_only_that_fit():
    def checked(t, size, rate, floor):
        if np.any(rate < 0):
            raise ValueError("a negative rate")
        return decay(np)(t, size, rate, floor)

    y = noisy(decay(np)(T, 2, 1, 0.5), count=9)
    rates = np.where(np.arange(9) % 4 == 0, -1.0, 1.0)
    with pytest.warns(UserWarning, match="3 of 9 fits failed.*a negative rate"):
        fit = ts.curve_fit(checked, T, y, [1, rates, 1])
    assert (fit.converged == (rates > 0)).all()
    assert_allclose(fit.params[5], by_scipy(checked, T, y[5], [1, 1, 1])[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("f", "error", "words"),
    [
        (lambda t, a: np.exp(a * t).no_such_method(), AttributeError, "no_such_method"),
        (lambda t, a: np.exp(a * t) + np.ones(3), ValueError, "broadcast"),
        (lambda t, a: torch.exp(a * t) + torch.ones(3), RuntimeError, "size of tensor"),
        (lambda t, a: None, TypeError, "returned None"),
        (lambda t, a: np.exp(1j * a * t), ValueError, "must return real"),
    ],
)
def test_a_fault_in_the_model_reaches_the_user(f, error, words):
    with pytest.raises(error, match=words):
        ts.curve_fit(f, T, T)


@pytest.mark.parametrize("m", [np, torch])
@pytest.mark.parametrize(
    "anchor",
    [lambda t: t.min(), lambda t: t.max(), lambda t: t[0], lambda t: t.mean()],
    ids=["min", "max", "first", "mean"],
)
def test_each_fit_reduces_its_own_x(m, anchor):
    def anchored(m):
        return lambda t, size, rate: size * m.exp(-rate * (t - anchor(t)))

    x = T / 2 + np.array([0, 0, 0.3, 0.6, 0])[:, None]
    y = noisy(np.stack([anchored(np)(t, 2, 1) for t in x]))
    fit = ts.curve_fit(anchored(m), x, y, batched_x=True)
    for row in (0, 2, 3):
        assert_agrees(fit, by_scipy(anchored(np), x[row], y[row], [1, 1]), row)
