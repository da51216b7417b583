"""Poor starts, minima on kinks, and NIST's problems."""

from functools import partial

import numpy as np
import pytest
import torch

import torchsecond as ts
from benchmarks.problems import poor_starts
from benchmarks.problems.reference import NIST_MODELS, correct_digits, read_nist
from tests.curves.common import T, by_scipy, noisy

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("name", ["Gaussian", "Lorentzian", "logistic", "damped wave"])
def test_sizes_that_start_at_one_grow_before_the_shape_drifts(name):
    sample = poor_starts.draw(poor_starts.FAMILIES[name], "sizes of 1", 6)
    assert sample.reached(poor_starts.fit_by_curve_fit(sample)).all()
    assert sample.reached(poor_starts.fit_by_optimizer(sample)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", poor_starts.KINDS_OF_START)
def test_poor_starts_reach_the_minimum_as_often_as_in_scipy(kind):
    ours = theirs = 0
    for family in poor_starts.FAMILIES.values():
        sample = poor_starts.draw(family, kind, 12)
        ours += sample.reached(poor_starts.fit_by_curve_fit(sample)).sum()
        theirs += sample.reached(poor_starts.fit_by_scipy(family, sample.y, sample.starts)).sum()
    assert ours >= theirs


# The model, the truth and the start.
KINKS = {
    "a plateau": (
        lambda m: lambda x, slope, top: m.minimum(slope * x, top + 0 * x),
        [1, 2],
        [0.7, 1.5],
    ),
    "a vee": (
        lambda m: lambda x, slope, tip, floor: slope * m.abs(x - tip) + floor,
        [1, 2, 0],
        [2, 1.53, 1],
    ),
    "a lag": (
        lambda m: lambda x, top, lag, rate: top * (1 - m.exp(-rate * m.clip(x - lag, 0, None))),
        [3, 1, 1],
        [2, 0.73, 2],
    ),
    "two knees": (
        lambda m: lambda x, a, b, c, d: a * m.clip(x - b, 0, None) + c * m.clip(x - d, 0, None),
        [2, 1, -4, 3],
        [1, 0.83, -2, 2.77],
    ),
}


@pytest.mark.parametrize("m", [np, torch])
@pytest.mark.parametrize("name", KINKS)
def test_minima_on_kinks_converge_soon(name, m):
    model, truth, p0 = KINKS[name]
    y = noisy(model(np)(T, *truth), 0.15, count=60)
    params, _, information, _, codes = ts.curve_fit(model(m), T, y, p0, full_output=True)
    assert (codes == 1).all() and information["nfev"].max() < 100

    def squares(params, row):
        return np.square(model(np)(T, *params) - row).sum()

    ours = np.array([squares(*pair) for pair in zip(np.asarray(params), y)])
    # SciPy goes on from our estimates, as these losses have several minima close together.
    polished = [by_scipy(model(np), T, row, start)[0] for start, row in zip(np.asarray(params), y)]
    theirs = np.array([squares(*pair) for pair in zip(polished, y)])
    assert np.mean(ours <= theirs * (1 + 1e-5)) >= 0.95


@pytest.mark.parametrize(
    "f",
    [lambda x, size, edge: size * np.heaviside(x - edge, 1), lambda x, size, n: size * x ** int(n)],
)
def test_a_model_with_jumps_is_given_up_soon(f):
    with pytest.warns(UserWarning, match="STALLED|UNIDENTIFIED"):
        information = ts.curve_fit(f, T, noisy(2.0 * (T > 2)), full_output=True)[2]
    assert information["nfev"] < 100


@pytest.mark.parametrize(
    "units",
    [
        "NIST's",
        pytest.param("others", marks=pytest.mark.slow),
        pytest.param("others, by differences", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "MGH10")) for name in NIST_MODELS],
)
def test_nists_certified_values_and_deviations(data, name, units):
    problem = read_nist(data / "nist" / f"{name}.dat")
    scales = torch.ones(len(problem.values))
    if units != "NIST's":
        scales = 10.0 ** torch.randint(-12, 13, scales.shape)

    def model(x, *params):
        return NIST_MODELS[name](torch.stack(params) / scales, *x)

    fit_from = partial(ts.curve_fit, model, problem.x, problem.y)
    by_differences = units.endswith("differences")
    for start in problem.starts:
        fit = fit_from(torch.as_tensor(start) * scales, jac="3-point" if by_differences else None)
        assert fit.converged and correct_digits(fit.params / scales, problem.values) >= 6
        # Lanczos1's residuals are those of rounding to 13 digits, so float64 has three of theirs.
        digits = 2 if name == "Lanczos1" else 6 - by_differences
        assert correct_digits(fit.std_errors / scales, problem.deviations) >= digits
