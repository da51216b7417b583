"""curve_fit on each device, and what it costs on a GPU."""

import math
import re

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchsecond as ts
from tests.conftest import ROOT
from tests.curves.common import T, assert_agrees, by_scipy, decay, noisy
from tests.simulation.counting import counted

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:torch.vmap cannot")
Y = noisy(decay(np)(T, 2, 1.3, 0.5), count=6)
START = [1, 1, 0]


def on(device, values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype).to(device)


MODELS = {
    "pointwise": decay,
    "cumulative": lambda m: lambda t, a, b, c: (a * m.exp(-b * t)).cumsum(0) / 9 + c,
    "NaN from autograd": lambda m: lambda t, a, b, c: a * m.exp(-m.sqrt(b * t)) + c,
    "a branch": lambda m: lambda t, a, b, c: decay(m)(t, a, b, c) if b > 0 else a + t,
    "a kink": lambda m: lambda t, a, b, c: a * m.clip(b - t, 0, None) + c,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_fits_stay_on_the_device(device, name, dtype):
    model = MODELS[name]
    y = noisy(model(np)(T, 2, 1.25, 0.5), count=6)
    expected = by_scipy(model(np), T, y[2], [1, 1.02, 0])
    for ydata, row in ((y, 2), (y[2], ())):
        x = on(device, T, dtype)
        fit = ts.curve_fit(model(torch), x, on(device, ydata, dtype), [1, 1.02, 0])
        assert_agrees(fit, expected, row, share=0.02)
        for result in (fit.params, fit.covariance, fit.loss, fit.predict(), fit.predict(T)):
            assert result.device == x.device and result.dtype == dtype
        assert "CONVERGED" in str(fit.status).upper() and fit.names[1] in fit.summary()


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 1 + T},
        {"sigma": 0.6 ** np.abs(T - T[:, None])},
        {"bounds": ([0, 0, -1], [9, 1.1, 1])},
        {"loss": "huber", "f_scale": 0.02},
        {"loss": "poisson", "p0": [1, 1, 1]},
        {"jac": "3-point", "bounds": (-1, 9)},
        {"ftol": 1e-14, "xtol": 1e-12, "gtol": 1e-12},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_do_what_they_do_on_the_host(device, options):
    y = Y.copy()
    y[:, 4] = math.nan
    options = {"p0": START, "nan_policy": "omit", "full_output": True} | options
    params, covariance, information, *_ = ts.curve_fit(decay(torch), T, on(device, y), **options)
    on_host = ts.curve_fit(decay(torch), T, y, **options)
    assert_allclose(params.cpu(), on_host[0], rtol=1e-6)
    assert_allclose(covariance.cpu(), on_host[1], rtol=1e-4)
    assert_allclose(information["fvec"].cpu(), on_host[2]["fvec"], atol=1e-6)


def test_lists_may_hold_rows_on_the_device(device):
    x, y = on(device, T), on(device, Y)
    starts = on(device, [START] * len(Y))
    expected = by_scipy(decay(np), T, Y[3], START)
    fits = [
        (ts.curve_fit(decay(torch), T, list(y), START), 3),
        (ts.curve_fit(decay(torch), x.cpu(), tuple(y), list(starts)), 3),
        (ts.curve_fit(decay(torch), [x] * len(y), list(y), list(starts.T), batched_x=True), 3),
        (ts.curve_fit(decay(torch), x, [list(y[:3]), list(y[3:])], START), (1, 0)),
        (ts.curve_fit(decay(torch), x, y, START, sigma=list(torch.ones_like(y))), 3),
        (ts.curve_fit(decay(torch), list(x), list(y[3]), list(starts[0])), ()),
        (ts.curve_fit(lambda x, *p: decay(torch)(x["t"], *p), {"t": x}, Y, START), 3),
    ]
    for fit, row in fits:
        assert fit.params.device == x.device
        assert_agrees(fit, expected, row)


def test_a_numpy_model_takes_data_from_the_device(device):
    fit = ts.curve_fit(decay(np), on(device, T), on(device, Y), START)
    assert_agrees(fit, by_scipy(decay(np), T, Y[3], START), row=3)
    assert_allclose(fit.predict(on(device, T))[3], decay(np)(T, *fit.params[3]))


@pytest.mark.parametrize("m", [np, torch])
def test_gradients_are_those_on_the_host(device, m):
    gradients = []
    for place in (device, "cpu"):
        y = on(place, Y).requires_grad_()
        ts.curve_fit(decay(m), T, y, START, bounds=(0, [9, 1.2, 9])).params.sum().backward()
        gradients.append(y.grad.cpu())
    assert_allclose(*gradients, atol=1e-6)


def test_a_bad_fit_is_reported_from_the_device(device):
    y = on(device, np.where(np.arange(6)[:, None] == 1, math.nan, Y))
    with pytest.warns(UserWarning, match="1 of 6 fits failed"):
        fit = ts.curve_fit(decay(torch), T, y, START)
    assert fit.status[1] is ts.Status.INVALID_DATA and fit.predict()[1].isnan().all()


COSTS = {
    "A pointwise model": (decay(torch), {}),
    "Any other model": (MODELS["cumulative"](torch), {}),
    "With bounds and a robust loss": (decay(torch), {"bounds": (-9, 99), "loss": "soft_l1"}),
    "By differences": (decay(torch), {"jac": "3-point"}),
}


@pytest.mark.parametrize("label", COSTS)
def test_waits_and_launches_of_a_round(simulated, label):
    """Against the manual's table. No fit finishes in these rounds."""
    model, options = COSTS[label]
    x = on(simulated, T)
    y = model(x, 2, 1.3, 0.5) + on(simulated, noisy(0 * T, count=50))

    def costs(rounds):
        with pytest.warns(UserWarning, match="50 MAX_ITER"), counted() as found:
            ts.curve_fit(model, x, y, [1, 3, 1], max_iter=rounds, **options)
        return np.array([found.waits.total() + found.uploads.total(), found.launches.total()])

    manual = (ROOT / "docs" / "curves.md").read_text("utf-8")
    row = re.search(rf"^\| {label} \| (\d+) \| (\d+) \| (\d+) \|", manual, re.M)
    waits, launches = (costs(3) - costs(1)) / 2
    assert waits <= int(row[1]) and launches <= int(row[2]) and costs(0)[0] <= int(row[3])
