"""Curves whose derivative autograd or `jac` gets wrong, or does not have."""

import numpy as np
import pytest
import scipy.special
import torch
from numpy.testing import assert_allclose

import torchsecond as ts
from tests.curves.common import T, assert_agrees, assert_fits_as_scipy, by_scipy, decay, noisy

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:torch.vmap cannot")

# The model, the truth and the start. T begins at zero.
NOT_FINITE = {
    "Weibull": (
        lambda m: lambda t, top, life, shape: top * (1 - m.exp(-((t / life) ** shape))),
        [2, 1.5, 0.7],
        [1, 1, 1],
    ),
    "diffusion": (lambda m: lambda t, rate, floor: m.sqrt(rate * t) + floor, [2, 1], [1, 0]),
    "Arrhenius from zero": (
        lambda m: lambda t, size, energy: size * m.exp(-energy / t),
        [3, 2],
        [1, 1],
    ),
    "a logarithm not taken": (
        lambda m: lambda t, a, b: m.where(t > 0, a * t * m.log(b * t), 0.0),
        [1, 0.5],
        [2, 1],
    ),
    "an overflow in the tail": (
        lambda m: lambda t, top, edge, width: top / (1 + m.exp((t**5 - edge) / width)),
        [2, 1.5, 0.5],
        [1, 1, 1],
    ),
    "an overflow met on the way": (
        lambda m: lambda t, top, steepness: top / (1 + m.exp(steepness * t**3)),
        [2, 20],
        [1, 1],
    ),
}


@pytest.mark.parametrize("name", NOT_FINITE)
def test_a_finite_curve_is_fitted_where_autograd_gives_nan(name):
    model, truth, p0 = NOT_FINITE[name]
    assert_fits_as_scipy(model(torch), model(np), T, truth, p0)


LACKING = {
    "no derivative": (torch.special.airy_ai, lambda z: scipy.special.airy(z)[0]),
    "not implemented": (
        lambda z: torch.special.gammainc(z + 1, torch.tensor(2.0)),
        lambda z: scipy.special.gammainc(z + 1, 2),
    ),
    "detached": (lambda z: torch.exp(-z.detach()), lambda z: np.exp(-z)),
    "partly detached": (lambda z: torch.exp(-z) * (1 + z.detach()), lambda z: np.exp(-z) * (1 + z)),
    "a small part": (lambda z: (-z).exp() + z.data / 300, lambda z: np.exp(-z) + z / 300),
}


@pytest.mark.parametrize("name", LACKING)
def test_a_derivative_that_autograd_lacks_is_noticed(name):
    def model(shape):
        return lambda t, size, rate: size * shape(rate * t)

    ours, theirs = LACKING[name]
    assert_fits_as_scipy(model(ours), model(theirs), T, [2, 0.8], [1, 1])


def test_parameters_may_be_packed_into_a_new_tensor():
    def ours(t, a, b):
        weights = torch.tensor([a, b], dtype=t.dtype)
        return weights[0] * t + weights[1] + a * t**2

    assert_fits_as_scipy(ours, lambda t, a, b: a * t + b + a * t**2, T, [2, 1], [1, 1])


def test_a_wrong_derivative_is_noticed_before_the_budget_is_spent():
    calls = []

    def ours(t, size, rate):
        calls.append(None)
        return size * LACKING["partly detached"][0](rate * t)

    assert ts.curve_fit(ours, T, noisy(2 * np.exp(-T) * (1 + T)), [1, 2]).converged
    assert len(calls) < 200


def test_a_derivative_that_only_one_fit_in_many_lacks_is_noticed():
    def ours(t, size, rate):
        rate = torch.where(size > 10, (rate + rate.detach()) / 2, rate)
        return size * torch.exp(-rate * t)

    def theirs(t, size, rate):
        return size * np.exp(-rate * t)

    sizes = np.where(np.arange(60) == 37, 20.0, 2.0)
    y = noisy(theirs(T, sizes[:, None], 1))
    assert_agrees(ts.curve_fit(ours, T, y, [sizes, 2]), by_scipy(theirs, T, y[37], [20, 2]), 37)


def jacobian_of_decay(m):
    def jacobian(t, size, rate, floor):
        shape = m.exp(-rate * t)
        return m.stack([shape, -size * t * shape, m.ones_like(t)], -1)

    return jacobian


@pytest.mark.parametrize("m", [np, torch])
@pytest.mark.parametrize("count", [None, 3])
def test_jac_is_used_with_sigma(m, count):
    calls = []

    def jacobian(*arguments):
        calls.append(None)
        return jacobian_of_decay(m)(*arguments)

    y = noisy(decay(np)(T, 2, 1, 0.5), count=count)
    row = () if count is None else 1
    fit = ts.curve_fit(decay(m), T, y, sigma=1 + T, jac=jacobian)
    assert_agrees(fit, by_scipy(decay(np), T, y[row], [1, 1, 1], sigma=1 + T), row)
    assert len(calls) > fit.iterations.max()


def test_a_wrong_jac_is_named_and_set_aside():
    y = noisy(decay(np)(T, 2, 1, 0.5))
    with pytest.warns(UserWarning, match="jac is not the derivative"):
        fit = ts.curve_fit(decay(np), T, y, jac=lambda *p: jacobian_of_decay(np)(*p) * [1, -1, 1])
    assert_agrees(fit, by_scipy(decay(np), T, y, [1, 1, 1]))
    with pytest.raises(ValueError, match=r"jac returns shape \(3, 41\)"):
        ts.curve_fit(decay(np), T, y, jac=lambda *p: jacobian_of_decay(np)(*p).T)


@pytest.mark.parametrize(("m", "jac"), [(np, None), (torch, "3-point")])
def test_gradients_in_the_data_pass_through_differences(m, jac):
    y = torch.tensor(noisy(decay(np)(T, 2, 1, 0.5), 0.2, count=2), requires_grad=True)
    (found,) = torch.autograd.grad(ts.curve_fit(decay(m), T, y, jac=jac).params.sum(), y)
    (exact,) = torch.autograd.grad(ts.curve_fit(decay(torch), T, y).params.sum(), y)
    assert_allclose(found, exact, atol=1e-5)


def test_a_numpy_model_refuses_a_gradient_in_x():
    with pytest.raises(ValueError, match="no derivative in xdata"):
        ts.curve_fit(decay(np), torch.tensor(T, requires_grad=True), noisy(np.exp(-T)))


def test_float32_keeps_its_dtype_through_differences():
    model, truth, p0 = NOT_FINITE["Weibull"]
    y = noisy(model(np)(T, *truth), count=20)
    fit = ts.curve_fit(model(torch), torch.tensor(T).float(), torch.tensor(y).float(), p0)
    assert fit.params.dtype == torch.float32
    assert_agrees(fit, by_scipy(model(np), T, y[7], p0), row=7, share=0.02)
