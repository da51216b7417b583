"""Models in torch, singly and in batches, against SciPy and finite differences."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from numpy.testing import assert_allclose

import torchsecond as ts

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error::UserWarning")]
T = torch.linspace(0, 4, 30, dtype=torch.float64)
TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)


def decay(t, size, rate, floor):
    return size * torch.exp(-rate * t) + floor


def noisy(f, count, x=T, truth=(3, 1.2, 0.5)):
    params = torch.tensor(truth) * (1 + torch.rand(count, len(truth)) / 3)
    return torch.stack([f(x, *row) for row in params]) + torch.randn(count, x.shape[-1]) / 30


def by_scipy(f, x, y, p0, **options):
    def jacobian(_, *p):
        return torch.autograd.functional.jacobian(
            lambda p: f(x, *p), torch.tensor(p), vectorize=True, strategy="forward-mode"
        ).numpy()

    return scipy.optimize.curve_fit(
        lambda _, *p: f(x, *torch.tensor(p)).numpy(),
        T.numpy()[: len(y)],
        y.numpy(),
        p0,
        jac=jacobian,
        **TIGHT,
        **options,
    )


MODELS = {
    "pointwise": (decay, T),
    "normalised": (lambda t, a, b, c: 9 * a * (g := torch.exp(-b * t)) / g.sum() + c, T),
    "centred": (
        lambda t, a, b, c: a * ((g := torch.exp(-b * t)) - g.mean(-1, keepdim=True)) + c,
        T,
    ),
    "cumulative": (lambda t, a, b, c: (a * torch.exp(-b * t)).cumsum(0) / 9 + c, T),
    "convolved": (
        lambda t, *p: F.conv1d(decay(t, *p)[None], torch.tensor([[[0.2, 0.5, 0.3]]]), padding=1)[0],
        T,
    ),
    "two variables": (
        lambda x, a, b, c: a * torch.exp(-b * x[0]) + c * x[1],
        torch.stack([T, T.cos()]),
    ),
    "a matrix product": (
        lambda t, a, b, c: torch.stack([torch.exp(-b * t), t], 1) @ torch.stack([a, c]),
        T,
    ),
}


# As many fits as parameters, or as points, could hide a wrong broadcast.
@pytest.mark.parametrize("count", [3, 30])
@pytest.mark.parametrize("name", MODELS)
def test_any_model_matches_scipy_whatever_its_neighbours(name, count):
    (f, x), p0 = MODELS[name], [2.0, 1.0, 0.0]
    y = noisy(f, count, x)
    fit, alone, (popt, pcov) = (
        ts.curve_fit(f, x, y, p0),
        ts.curve_fit(f, x, y[1], p0),
        by_scipy(f, x, y[1], p0),
    )
    assert fit.converged.all() and alone.status is ts.Status.CONVERGED
    assert_allclose(fit.params[1], popt, rtol=1e-7)
    assert_allclose(fit.covariance[1], pcov, rtol=1e-5, atol=1e-15)
    assert_allclose(fit.params[1], alone.params, rtol=1e-9)
    assert_allclose(fit.predict()[1], f(x, *alone.params))


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 1 + T.numpy()},
        {"sigma": 1 + T.numpy(), "absolute_sigma": True},
        {"sigma": 0.6 ** np.abs(np.arange(30) - np.arange(30)[:, None])},
        {"bounds": ([0, 0, -1], [9, 1.1, 1])},
        *({"loss": loss, "f_scale": 0.05} for loss in ("soft_l1", "huber", "cauchy", "arctan")),
    ],
    ids=lambda options: options.get("loss") or "-".join(options),
)
def test_options_mean_what_they_do_in_scipy(options):
    y = noisy(decay, 1)[0] + (torch.arange(30) % 11 == 5)
    popt, pcov = ts.curve_fit(decay, T.tolist(), pd.Series(y), [3.3, 1.0, 0.5], **options)
    expected = by_scipy(decay, T, y, [3.3, 1.0, 0.5], method="trf", **options)
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-4)


def test_counts_give_the_poisson_glm():
    y = torch.poisson(torch.exp(2 - T).expand(4, -1))
    fit = ts.curve_fit(lambda t, a, b: torch.exp(a + b * t), T, y.long(), [0, 0], loss="poisson")
    glm = ts.fit_glm(T, y[2], "poisson")
    assert_allclose(
        [*fit.params[2], fit.std_errors[2, 1], 2 * fit.loss[2]],
        [glm.intercept, *glm.coef, *glm.std_errors, glm.deviance],
        1e-6,
    )


def test_each_fit_has_its_own_x_start_bounds_and_gaps():
    x, y = T * (1 + torch.rand(2, 3, 1)), noisy(decay, 6).view(2, 3, 30)
    y[1, 2, 4:9], x[1, 2, 20] = math.nan, math.nan
    floors = torch.rand(2, 3) / 9
    bounds = [0, 0, floors], [9, 9, floors]
    fit = ts.curve_fit(
        decay, x, y, [y[..., 0], 1, floors], bounds=bounds, nan_policy="omit", batched_x=True
    )
    kept = ~(x + y)[1, 2].isnan()
    popt, pcov = by_scipy(
        lambda t, a, b: decay(t, a, b, floors[1, 2]), x[1, 2, kept], y[1, 2, kept], [3.0, 1.0]
    )
    assert (
        fit.params.shape == (2, 3, 3)
        and fit.status.shape == (2, 3)
        and not fit.std_errors[..., 2].any()
    )
    assert_allclose(
        [fit.params[1, 2, :2], fit.std_errors[1, 2, :2]], [popt, pcov.diagonal() ** 0.5], rtol=1e-6
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_units_change_nothing(dtype):
    y, units = noisy(decay, 20), torch.tensor([1e-9, 1e7, 1e-9])
    fit = ts.curve_fit(
        decay, (T / 1e7).to(dtype), (y / 1e9).to(dtype), units * torch.tensor([1, 1, 0])
    )
    assert fit.converged.all() and fit.params.dtype == dtype
    assert_allclose(fit.params / units, ts.curve_fit(decay, T, y, [1, 1, 0]).params, rtol=1e-4)


def test_bad_fits_get_their_own_status_and_one_warning():
    y = noisy(decay, 6)
    clean = ts.curve_fit(decay, T, y, [1, 1, 0])
    y[0, 3], y[1], y[2] = math.nan, 0, -T
    with pytest.warns(UserWarning, match="3 of 6 fits failed") as caught:
        fit = ts.curve_fit(decay, T, y, [1, 1, 0], max_iter=100)
    assert len(caught) == 1 and fit.converged.tolist() == [False] * 3 + [True] * 3
    assert (
        fit.status[0] is ts.Status.INVALID_DATA
        and fit.params[0].isnan().all()
        and "3 of 6" in fit.summary()
    )
    assert_allclose(fit.params[3:], clean.params[3:], rtol=1e-12)


def test_an_unidentified_parameter_has_an_infinite_error():
    with pytest.warns(UserWarning, match="do not identify.*covariance is infinite"):
        fit = ts.curve_fit(lambda t, a, b: a * b * t, T, 2 * T + torch.randn(30) / 9)
    assert fit.status is ts.Status.UNIDENTIFIED and fit.std_errors.isinf().all()
    assert fit.params.prod().item() == pytest.approx(2, abs=0.05)


def test_chunks_change_nothing(monkeypatch, capsys):
    y = noisy(decay, 50)
    whole = ts.curve_fit(decay, T, y)
    monkeypatch.setattr("torchsecond.batch.loop._CHUNK_ENTRIES", 700)
    monkeypatch.setattr("torchsecond.curves.data._BLOCK_POINTS", 200)
    assert_allclose(
        pickle.loads(pickle.dumps(ts.curve_fit(decay, T, y, progress=True))).params,
        whole.params,
        rtol=1e-10,
    )
    assert "50/50" in capsys.readouterr().err and whole.names == ["size", "rate", "floor"]


@pytest.mark.parametrize(
    "options", [{}, {"loss": "soft_l1", "f_scale": 0.1}, {"bounded": True}], ids=str
)
def test_gradients_are_exact(options):
    def fitted(y, t, bend, sigma, cap):
        settings = {"bounds": (-9, [9, cap, 9])} if "bounded" in options else options
        fit = ts.curve_fit(
            lambda t, a, b, c: decay(t, a, b, c) + bend * b * t,
            t,
            y,
            [3, 0.9, 0],
            sigma,
            **settings,
        )
        return fit.params

    t = T[::4].clone()
    inputs = noisy(decay, 2, t), t, torch.tensor(0.1), 1 + t, torch.tensor(1.0)
    assert torch.autograd.gradcheck(
        fitted, [part.requires_grad_() for part in inputs], eps=1e-4, rtol=1e-4, fast_mode=True
    )
    with torch.no_grad():
        assert not fitted(*inputs).requires_grad


def test_a_bad_fit_passes_no_gradient():
    y, gain = noisy(decay, 3), torch.ones((), requires_grad=True)
    y[0, 0] = math.nan
    with pytest.warns(UserWarning, match="1 of 3"):
        fit = ts.curve_fit(lambda t, a, b, c: gain * decay(t, a, b, c), T, y, [3, 1, 0])
    fit.params[1:, 0].sum().backward()
    assert gain.grad.item() == pytest.approx(-fit.params[1:, 0].sum().item())


def test_python_branches_work_with_a_warning():
    def branching(t, a, b, c):
        return decay(t, a, b, c) if b > 0 else a + c + 0 * t

    y = noisy(decay, 2)
    with pytest.warns(UserWarning, match="torch.where in place of if"):
        assert_allclose(ts.curve_fit(branching, T, y).params, ts.curve_fit(decay, T, y).params)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"xdata": T[1:]}, "xdata of shape.*ydata has 30"),
        ({"xdata": T[1:], "batched_x": True}, "xdata must be"),
        ({"ydata": T.masked_fill(T > 3, math.nan)}, "ydata holds NaN.*omit"),
        ({"ydata": ["a"] * 30}, "ydata must be an array of numbers"),
        ({"p0": [1, 1]}, "p0 has 2 entries"),
        ({"p0": torch.ones(4, 3), "ydata": T.expand(5, -1)}, "p0 has shape"),
        ({"p0": [1, math.inf, 1]}, "p0 is not finite at rate"),
        ({"p0": [1, -999, 1]}, "not finite at p0"),
        ({"p0": [1, 1, 1], "bounds": (2, 3)}, "p0 is outside the bounds at size"),
        ({"bounds": (3, 2)}, "bounds are crossed"),
        ({"bounds": ([0, 0], 9)}, "bounds has shape"),
        ({"sigma": T[1:]}, "sigma has shape"),
        ({"sigma": T}, "sigma must be positive"),
        ({"f_scale": 2}, "f_scale has no effect"),
        ({"loss": "l1"}, "loss must be"),
    ],
)
def test_errors_name_the_argument(arguments, words):
    with pytest.raises(ValueError, match=words):
        ts.curve_fit(**{"f": decay, "xdata": T, "ydata": T} | arguments)
