import math
from functools import partial

import mpmath
import numpy as np
import pytest
import scipy.stats
import torch
from sklearn.svm import LinearSVC

import torchsecond as ts
from tests.problems import minimize

pytestmark = pytest.mark.usefixtures("float64")

# The log-probabilities of a success and of a failure.
LOG_PROBABILITIES = {
    "logistic": (lambda x: -mpmath.log1p(mpmath.exp(-x)), lambda x: -mpmath.log1p(mpmath.exp(x))),
    "probit": (
        lambda x: mpmath.log1p(-mpmath.ncdf(-x)) if x > 0 else mpmath.log(mpmath.ncdf(x)),
        lambda x: mpmath.log1p(-mpmath.ncdf(x)) if x < 0 else mpmath.log(mpmath.ncdf(-x)),
    ),
    "cloglog": (
        lambda x: 0 if x > 9 else mpmath.log(-mpmath.expm1(-mpmath.exp(x))),
        lambda x: -mpmath.exp(x),
    ),
}
BINARY = [getattr(ts.losses, name) for name in (*LOG_PROBABILITIES, "squared_hinge", "huber_hinge")]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("label", [0, 1])
@pytest.mark.parametrize("name", LOG_PROBABILITIES)
def test_value_and_two_derivatives_in_the_tails(name, label, dtype):
    for margin in (-1000, -50, -20.5, -19.5, -8, -4.5, -1, 0, 1, 3, 8, 19.5, 20.5, 50, 1000):
        if (name, label, margin) == ("cloglog", 0, 1000):  # The loss itself is exp(1000).
            continue
        eta = torch.tensor([float(margin)], dtype=dtype, requires_grad=True)
        value = getattr(ts.losses, name)(eta, torch.tensor([label]))
        (slope,) = torch.autograd.grad(value, eta, create_graph=True)
        found = [value.item(), slope.item(), torch.autograd.grad(slope, eta)[0].item()]
        with mpmath.workdps(80):
            expected = [
                -float(each) for each in mpmath.diffs(LOG_PROBABILITIES[name][1 - label], margin, 2)
            ]
        assert found == pytest.approx(
            expected, rel=1e-5 if dtype == torch.float32 else 1e-9, abs=1e-35
        ), margin


@pytest.mark.parametrize("loss", BINARY)
def test_label_codings_shapes_and_weights(loss):
    eta, labels, counts = torch.randn(9), torch.rand(9) < 0.5, torch.arange(9)
    expected = loss(eta, labels)
    for target in (labels.long(), 2.0 * labels - 1, labels[:, None]):
        assert loss(eta, target) == loss(eta[:, None], target) == expected
    repeated = loss(
        eta.repeat_interleave(counts), labels.repeat_interleave(counts), reduction="sum"
    )
    torch.testing.assert_close(loss(eta[:, None], labels, counts, "sum"), repeated)
    for arguments, words in [
        ((labels[:8],), "target has shape"),
        ((labels + 1,), "target must be"),
        ((labels, -counts), "weight must be"),
        ((labels, None, "total"), "reduction"),
    ]:
        with pytest.raises(ValueError, match=words):
            loss(eta, *arguments)


@pytest.mark.parametrize(
    ("loss", "density"),
    [
        (ts.losses.gaussian, lambda y, mu: scipy.stats.norm.logpdf(y, mu)),
        (ts.losses.poisson, scipy.stats.poisson.logpmf),
        (ts.losses.gamma, lambda y, mu: scipy.stats.gamma.logpdf(y, 1, scale=mu)),
        (ts.losses.inverse_gaussian, scipy.stats.invgauss.logpdf),
    ],
)
@pytest.mark.parametrize(("link", "of_mean"), [("log", torch.log), ("identity", torch.clone)])
def test_families_are_negative_log_likelihoods(loss, density, link, of_mean):
    y, means = torch.arange(1.0, 7), torch.rand(2, 6) + 0.2
    first, second = (loss(of_mean(mu), y, reduction="none", link=link) for mu in means)
    np.testing.assert_allclose(first - second, density(y, means[1]) - density(y, means[0]))


def test_a_mean_outside_the_family_is_an_infinite_loss():
    assert ts.losses.poisson(torch.tensor([-1.0]), torch.zeros(1), link="identity") == math.inf


def test_the_hinges():
    margins = torch.tensor([2, 0.75, -1])
    assert ts.losses.huber_hinge(margins, torch.ones(3), reduction="none", delta=0.5).tolist() == [
        0,
        0.0625,
        1.75,
    ]
    X, w = torch.randn(60, 3), torch.zeros(3, requires_grad=True)
    y = X[:, 0] + torch.randn(60) > 0
    minimize(
        ts.Newton, [w], lambda: ts.losses.squared_hinge(X @ w, y, reduction="sum"), weight_decay=1.0
    )
    np.testing.assert_allclose(
        w.detach(), LinearSVC(fit_intercept=False, tol=1e-12).fit(X, y).coef_[0], rtol=1e-6
    )


@pytest.mark.parametrize("loss", BINARY)
def test_every_kind_of_optimizer_finds_the_same_minimum(loss):
    X, minima = torch.randn(60, 3), []
    y, theirs = (
        X[:, 0] + torch.randn(60) > 0,
        partial(torch.optim.LBFGS, max_iter=100, line_search_fn="strong_wolfe"),
    )
    for method in (ts.LBFGS, ts.Newton, ts.GaussNewton, ts.LevenbergMarquardt, ts.FisherScoring):
        w = torch.zeros(3, requires_grad=True)
        result = minimize(method, [w], lambda w=w: loss(X @ w, y))
        assert result.converged, result.message
        minima.append(result.loss)
    optimizer = theirs([w := torch.zeros(3, requires_grad=True)])
    optimizer.step(lambda: (optimizer.zero_grad(), value := loss(X @ w, y), value.backward())[1])
    assert minima == pytest.approx([loss(X @ w, y).item()] * 5, abs=1e-8)
