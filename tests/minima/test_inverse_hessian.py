"""`inverse_hessian` against statsmodels and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch.nn.functional import cross_entropy, pad
from torch.testing import assert_close

import torchsecond as ts


def test_multinomial_logit_has_the_covariance_of_statsmodels():
    X = torch.randn(200, 3)
    y = (X + torch.randn(200, 3)).argmax(1)
    expected = sm.MNLogit(y.numpy(), X.numpy()).fit(disp=0, tol=1e-12)

    def loss(w):
        return cross_entropy(pad(X @ w.T, (1, 0)), y, reduction="sum")

    w = ts.minimize(loss, torch.zeros(2, 3)).x
    np.testing.assert_allclose(w.T, expected.params, rtol=1e-8)
    covariance = ts.inverse_hessian(lambda: loss(w), [w])
    np.testing.assert_allclose(covariance, expected.cov_params(), rtol=1e-7)
    assert not w.requires_grad


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("calls_backward", [False, True])
def test_a_normal_sample_in_any_units_leaving_all_as_it_was(unit, calls_backward):
    y = unit * torch.randn(50)
    mean = y.mean().requires_grad_()
    log_deviation = y.std(correction=0).log().requires_grad_()
    mean.grad = torch.tensor(7.0)

    def closure():
        loss = -torch.distributions.Normal(mean, log_deviation.exp()).log_prob(y).sum()
        if calls_backward:
            loss.backward()
        return loss

    covariance = ts.inverse_hessian(closure, [mean, log_deviation])
    assert_close(
        covariance.diagonal(), torch.tensor([y.var(correction=0) / 50, 0.01]), atol=0, rtol=1e-10
    )
    assert mean.grad == 7 and log_deviation.grad is None and mean == y.mean()


def test_one_tensor_of_several():
    layer = torch.nn.Linear(2, 1)
    X = torch.randn(9, 2)

    def closure():
        loss = layer(X).square().sum() / 2
        loss.backward()
        return loss

    assert_close(ts.inverse_hessian(closure, layer.weight), (X.T @ X).inverse())
    assert layer.weight.grad is None


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda a, b: (a[0] + b) ** 2 + a[1] ** 2, r"flat along a\[0\], b,"),
        (lambda a, b: a.square().sum(), "flat along b,"),
        (lambda a, b: a[0] ** 2 - a[1] ** 2 + b**2, r"downwards along a\[1\],"),
    ],
)
def test_an_error_names_the_parameters_at_fault(loss, cause):
    a = torch.zeros(2, requires_grad=True)
    b = torch.zeros((), requires_grad=True)
    with pytest.raises(ValueError, match=cause):
        ts.inverse_hessian(lambda: loss(a, b), {"a": a, "b": b})
