"""Robust losses and likelihoods as people write them, under the Gauss-Newton methods."""

import random
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.distributions as D
import torch.nn.functional as F
from torch import nn

import torchsecond as ts
from tests.problems import gauss_newton_matrix, minimize

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error::UserWarning:torchsecond"),
]
METHODS = [
    ts.GaussNewton,
    ts.LevenbergMarquardt,
    ts.FisherScoring,
    partial(ts.HessianFree, curvature="gauss_newton"),
]


class Targets:
    def __init__(self, z):
        self.real, self.count = z[:, 0] + torch.randn(len(z)) / 2, torch.poisson(z[:, 0].exp())
        self.bit, self.label = torch.bernoulli(z[:, 0].sigmoid()), D.Categorical(logits=z).sample()
        self.positive = D.Gamma(2.0, (-z[:, 0]).exp()).sample()


def _two_terms(errors):
    return errors.mean() + 10 * (errors[:50].mean() - errors[50:].mean()) ** 2


# Each is a function of three predictors z, a shared log-scale s and the targets y.
LOSSES = {
    "cauchy": lambda z, s, y: (z[:, 0] - y.real).square().log1p(),
    "soft l1": lambda z, s, y: (1 + (z[:, 0] - y.real) ** 2).sqrt() - 1,
    "log cosh": lambda z, s, y: (z[:, 0] - y.real).cosh().log(),
    "log cosh, stable": lambda z, s, y: (r := z[:, 0] - y.real) + F.softplus(-2 * r),
    "welsch": lambda z, s, y: 1 - (-((z[:, 0] - y.real) ** 2) / 8).exp(),
    "huber by where": lambda z, s, y: torch.where(
        (r := (z[:, 0] - y.real).abs()) < 1, r**2 / 2, r - 0.5
    ),
    "fourth power": lambda z, s, y: (z[:, 0] - y.real) ** 4,
    "rmse": lambda z, s, y: F.mse_loss(z[:, 0], y.real).sqrt(),
    "norm": lambda z, s, y: (z[:, 0] - y.real).norm(),
    "log mse": lambda z, s, y: F.mse_loss(z[:, 0], y.real).log(),
    "log of a likelihood": lambda z, s, y: F.binary_cross_entropy_with_logits(z[:, 0], y.bit).log(),
    "poisson": lambda z, s, y: -D.Poisson(z[:, 0].exp()).log_prob(y.count),
    "binomial": lambda z, s, y: -D.Binomial(1, logits=z[:, 0]).log_prob(y.bit),
    "probit": lambda z, s, y: -D.Bernoulli(D.Normal(0.0, 1.0).cdf(z[:, 0])).log_prob(y.bit),
    "gamma": lambda z, s, y: -D.Gamma(2.0, (-z[:, 0]).exp()).log_prob(y.positive),
    "gamma, fitted shape": lambda z, s, y: (
        -D.Gamma(s.exp(), (s - z[:, 0]).exp()).log_prob(y.positive)
    ),
    "beta": lambda z, s, y: (
        -D.Beta(z[:, 0].sigmoid() * s.exp(), (1 - z[:, 0].sigmoid()) * s.exp()).log_prob(
            y.real.sigmoid()
        )
    ),
    "categorical": lambda z, s, y: -D.Categorical(z.softmax(1)).log_prob(y.label),
    "focal": lambda z, s, y: (
        (1 - (-(e := F.cross_entropy(z, y.label, reduction="none"))).exp()) ** 2 * e
    ),
    "student": lambda z, s, y: -D.StudentT(4.0, z[:, 0], s.exp()).log_prob(y.real),
    "normal, fitted scale": lambda z, s, y: -D.Normal(z[:, 0], s.exp()).log_prob(y.real),
    "normal by hand": lambda z, s, y: ((z[:, 0] - y.real) / s.exp()).square().mean() / 2 + s,
    "normal, scale by row": lambda z, s, y: -D.Normal(z[:, 0], z[:, 1].exp()).log_prob(y.real),
    "normal by hand, by row": lambda z, s, y: (
        ((z[:, 0] - y.real) / z[:, 1].exp()) ** 2 / 2 + z[:, 1]
    ),
    "gaussian_nll_loss": lambda z, s, y: F.gaussian_nll_loss(z[:, 0], y.real, z[:, 1].exp()),
    "a node in two terms": lambda z, s, y: _two_terms((z[:, 0] - y.real).square()),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_each_method_reaches_the_minimum_and_levenberg_marquardt_in_fewer_calls(name):
    mixing = torch.linalg.cholesky(0.9 ** (torch.arange(6) - torch.arange(6)[:, None]).abs()).T
    scales = torch.logspace(-1, 1.5, 6)
    X = torch.randn(200, 6) @ mixing * scales
    y, results = Targets(X @ (torch.randn(6, 3) / scales[:, None]) / 3), []
    for method in (ts.LBFGS, *METHODS):
        w, s = torch.zeros(6, 3, requires_grad=True), torch.zeros((), requires_grad=True)
        results.append(
            method([w, s]).minimize(
                lambda w=w, s=s: LOSSES[name](X @ w, s, y).mean(), max_iter=1000
            )
        )
    assert [result.loss for result in results] == pytest.approx([results[0].loss] * 5, abs=1e-9)
    assert all(result.converged for result in results), [result.message for result in results]
    assert results[2].evaluations < results[0].evaluations and results[2].curvature == "layers"


@pytest.mark.parametrize(
    ("name", "rho"),
    [("cauchy", torch.log1p), ("soft_l1", lambda q: (1 + q).sqrt()), ("arctan", torch.atan)],
)
def test_robust_curves_match_scipy(name, rho):
    t = torch.linspace(0, 4, 30)
    y = 3 * (-0.8 * t).exp() + 0.05 * torch.randn(30) + 1.5 * (torch.arange(30) % 9 == 4)
    p = torch.tensor([2.5, 1.0], requires_grad=True)
    assert minimize(
        ts.LevenbergMarquardt, [p], lambda: rho(((p[0] * (-p[1] * t).exp() - y) / 0.1) ** 2).sum()
    ).converged
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    theirs = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * t.numpy()) - y.numpy(),
        [2.5, 1],
        loss=name,
        f_scale=0.1,
        **tight,
    )
    assert p.tolist() == pytest.approx(theirs.x, rel=1e-6)


def _reweighted(rho):
    """The curvature 2ρ′(r²) of reweighted least squares."""
    return lambda z, y: (2 * torch.func.grad(lambda q: rho(q).sum())((z - y.abs()) ** 2)).diag()


# Spellings of a loss of one row's outputs, and its curvature if that is not its Hessian.
ROWS = [
    (
        [
            lambda z, y: (z - y).square().sum(-1),
            lambda z, y: F.mse_loss(z, y, reduction="none").sum(-1),
        ],
        None,
    ),
    (
        [
            lambda z, y: (z.exp() - y.abs() * z).sum(-1),
            lambda z, y: F.poisson_nll_loss(z, y.abs(), reduction="none").sum(-1),
            lambda z, y: -D.Poisson(z.exp(), validate_args=False).log_prob(y.abs()).sum(-1),
        ],
        None,
    ),
    (
        [
            lambda z, y: (F.softplus(z) - y.sigmoid() * z).sum(-1),
            lambda z, y: (
                -(y.sigmoid() * z.sigmoid().log() + (1 - y.sigmoid()) * (-z).sigmoid().log()).sum(
                    -1
                )
            ),
            lambda z, y: F.binary_cross_entropy(z.sigmoid(), y.sigmoid(), reduction="none").sum(-1),
        ],
        None,
    ),
    (
        [
            lambda z, y: -(y.softmax(-1) * z.log_softmax(-1)).sum(-1),
            lambda z, y: -(y.softmax(-1) * z.softmax(-1).log()).sum(-1),
            lambda z, y: z.exp().sum(-1).log() - (y.softmax(-1) * z).sum(-1),
            lambda z, y: (
                -(y.softmax(-1) * ((e := z.exp()) / e.sum(-1, keepdim=True)).log()).sum(-1)
            ),
        ],
        None,
    ),
    (
        [
            lambda z, y: (z - y).cosh().log().sum(-1),
            lambda z, y: torch.logaddexp(z - y, y - z).sum(-1),
        ],
        None,
    ),
    (
        [
            lambda z, y: (z - y.abs()).square().log1p().sum(-1),
            lambda z, y: (1 + (r := z - y.abs()) * r).log().sum(-1),
            lambda z, y: -D.Cauchy(z, 1.0).log_prob(y.abs()).sum(-1),
        ],
        _reweighted(torch.log1p),
    ),
]
MASKS = [lambda e, kept: e[kept], lambda e, kept: e * kept, lambda e, kept: torch.where(kept, e, 0)]
REDUCTIONS = [
    torch.sum,
    torch.mean,
    lambda e: e @ torch.linspace(1, 2, len(e)),
    lambda e: (e.sum() + 99).sqrt(),
]


@pytest.mark.parametrize("seed", range(80))
def test_a_random_loss_gives_the_matrix_built_by_torch_func(seed):
    draw = random.Random(seed)
    (spellings, curvature), mask, reduction = (
        ROWS[seed % len(ROWS)],
        draw.choice(MASKS),
        draw.choice(REDUCTIONS),
    )
    spelling, model = (
        draw.choice(spellings),
        nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 3)),
    )
    x, y, kept, named = (
        torch.randn(24, 2),
        torch.randn(24, 3),
        torch.rand(24) < 0.7,
        dict(model.named_parameters()),
    )
    matrix = gauss_newton_matrix(
        list(named.values()), lambda: reduction(mask(spelling(model(x), y), kept))
    )
    z = model(x).detach()
    weights = torch.func.grad(lambda e: reduction(mask(e, kept)))(spelling(z, y))
    blocks = torch.vmap(curvature or torch.func.hessian(spellings[0]))(z, y)
    parts = torch.func.jacrev(lambda p: torch.func.functional_call(model, p, x))(named)
    J = torch.cat([part.flatten(2) for part in parts.values()], 2).detach()
    found = torch.stack([matrix.product(pick) for pick in torch.eye(J.shape[2])])
    torch.testing.assert_close(found, torch.einsum("n,nap,nab,nbq->pq", weights, J, blocks, J))
    assert matrix.path == "layers"


FULL = torch.eye(3, dtype=torch.float64) + 0.3


@pytest.mark.parametrize(
    ("loss", "words", "mended"),
    [
        (lambda r: r.abs().sum(), "`abs`.*huber_loss", lambda r: F.huber_loss(r, torch.zeros(3))),
        (
            lambda r: r @ FULL @ r,
            "`dot`.*L.T @ r",
            lambda r: (torch.linalg.cholesky(FULL).T @ r).square().sum(),
        ),
        (lambda r: torch.logdet(FULL + r.square().diag()), "`linalg_slogdet` has no rows", None),
        (
            lambda r: torch.linalg.cholesky(FULL + r.square().diag()).diagonal().log().sum(),
            "cholesky.*no rows",
            None,
        ),
        (lambda r: r.var() + r.mean() ** 2, "`var` has no rows", None),
    ],
)
def test_what_has_no_rows_or_no_curvature_is_refused_with_advice_that_works(loss, words, mended):
    w = torch.tensor([2.0, 2.5, 2.2], requires_grad=True)
    with pytest.raises(ValueError, match=f"{words}.*Newton or HessianFree"):
        minimize(ts.LevenbergMarquardt, [w], lambda: loss(w - 3))
    assert w.tolist() == [2, 2.5, 2.2]
    result = minimize(
        ts.LevenbergMarquardt if mended else ts.Newton, [w], lambda: (mended or loss)(w - 3)
    )
    assert result.converged and w.tolist() == pytest.approx([3, 3, 3])


MASKED = {
    "indexed": lambda f, y, kept: (f - y)[kept].square().sum(),
    "weighted": lambda f, y, kept: ((f - y).square() * kept).mean(),
    "inside": lambda f, y, kept: ((f - y) * kept).square().sum(),
    "where": lambda f, y, kept: torch.where(kept, f - y, 0).square().sum(),
    "both sides": lambda f, y, kept: F.mse_loss(f * kept, y * kept),
    "filled": lambda f, y, kept: (f - y).masked_fill(~kept, 0).view(-1, 1).square().sum(),
    "infinite sigma": lambda f, y, kept: ((f - y) / torch.where(kept, 1, torch.inf)).square().sum(),
    "in place": lambda f, y, kept: (f - y).index_put((~kept,), torch.zeros(())).square().sum(),
}


@pytest.mark.parametrize("style", MASKED)
def test_standard_errors_however_a_mask_is_written(style):
    x, p = torch.arange(20.0), torch.zeros(2, requires_grad=True)
    y, kept = (
        (2 * x + torch.randn(20)) * (x > 0),
        (x < 5) | (x > 11),
    )  # The row at the origin is data.
    optimizer, loss = (
        ts.LevenbergMarquardt([p]),
        lambda: MASKED[style](p[0] * x + p[1] * x**2, y, kept),
    )
    optimizer.minimize(loss)
    _, expected = scipy.optimize.curve_fit(
        lambda x, a, b: a * x + b * x**2, x[kept].numpy(), y[kept].numpy()
    )
    np.testing.assert_allclose(optimizer.covariance(loss), expected, rtol=1e-5)


def test_covariance_refuses_what_is_not_a_sum_of_squares():
    w = torch.ones(4, requires_grad=True)

    def in_place():
        (errors := (w - 3).square())[:2].sqrt_()
        return errors.sum()

    for loss in (in_place, lambda: (w - 3).square().log1p().sum(), lambda: (w.exp() - w).sum()):
        with pytest.raises(ValueError, match="sum of squares"):
            ts.LevenbergMarquardt([w]).covariance(loss)


@pytest.mark.parametrize("log_input", [False, True])
def test_an_input_broadcast_against_its_target_counts_every_row(log_input):
    counts, w = torch.arange(20.0), torch.tensor([2.0], requires_grad=True)
    loss = partial(F.poisson_nll_loss, w, counts, log_input, eps=0, reduction="sum")
    minimize(ts.FisherScoring, [w], loss, 1, line_search_fn=None)
    assert w.item() == pytest.approx(1 + 9.5 / np.exp(2) if log_input else 9.5)


def test_a_nan_second_derivative_in_a_tail_is_named_and_harmless():
    X, signs = torch.tensor([[1.0], [2], [-1], [900]]), torch.tensor([1.0, 1, 1, 1])
    w, twin = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    with pytest.warns(UserWarning, match="not finite in some rows") as caught:
        result = minimize(
            ts.LevenbergMarquardt,
            [w],
            lambda: torch.logaddexp(torch.zeros(()), -signs * (X @ w)).sum(),
        )
    minimize(ts.LBFGS, [twin], lambda: F.softplus(-signs * (X @ twin)).sum())
    assert len(caught) == 1 and result.converged and w.item() == pytest.approx(twin.item())
