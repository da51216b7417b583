"""Inference, further families and the edges of the range, against statsmodels and SciPy."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose

import torchsecond as ts

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The .* link function"),
]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 3))
Z, MEAN, LINKS = sm.add_constant(X), np.exp(0.5 + X @ [0.4, -0.3, 0]), sm.families.links
COUNTS, AMOUNTS, BITS = (
    RNG.negative_binomial(2, 2 / (2 + MEAN)),
    RNG.gamma(2, MEAN / 2),
    RNG.random(200) < MEAN / (2 + MEAN),
)

# Our arguments, the responses, their family, and whether the dispersion is estimated.
CASES = {
    "gaussian": ({}, AMOUNTS, sm.families.Gaussian(), True),
    "probit": (
        {"family": "binomial", "link": "probit"},
        BITS * 1.0,
        sm.families.Binomial(LINKS.Probit()),
        False,
    ),
    "poisson": ({"family": "poisson"}, COUNTS, sm.families.Poisson(), False),
    "gamma": ({"family": "gamma", "link": "log"}, AMOUNTS, sm.families.Gamma(LINKS.Log()), True),
    "quasipoisson": ({"family": "quasipoisson"}, COUNTS, sm.families.Poisson(), True),
    "quasibinomial": ({"family": "quasibinomial"}, BITS * 1.0, sm.families.Binomial(), True),
    "theta": (
        {"family": "negative_binomial", "theta": 2},
        COUNTS,
        sm.families.NegativeBinomial(alpha=0.5),
        False,
    ),
    "tweedie": (
        {"family": "tweedie", "power": 1.4},
        AMOUNTS * BITS,
        sm.families.Tweedie(var_power=1.4),
        True,
    ),
    "tweedie past 2": (
        {"family": "tweedie", "power": 2.5},
        AMOUNTS,
        sm.families.Tweedie(var_power=2.5),
        True,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_numbers_are_statsmodels(case):
    (options, y, family, by_t), extras = CASES[case], {"offset": X[:, 0] ** 2 / 9}
    weights = 1 + np.arange(200) % 2
    fit = pickle.loads(pickle.dumps(ts.fit_glm(X, y, weights=weights, **extras, **options)))
    model = sm.GLM(y, Z, family, var_weights=weights, **extras)
    theirs = model.fit(tol=1e-13, tol_criterion="params", scale="X2" if by_t else None, use_t=by_t)
    for ours, expected in [
        (fit.p_values, theirs.pvalues[1:]),
        (fit.conf_int(0.9), theirs.conf_int(0.1)[1:]),
        (fit.covariance, theirs.cov_params()[1:, 1:]),
        (fit.null_deviance, theirs.null_deviance),
        *(
            (fit.residuals(kind), getattr(theirs, f"resid_{kind}"))
            for kind in ("deviance", "pearson", "response", "working")
        ),
    ]:
        assert_allclose(ours, expected, rtol=1e-5)
    if "quasi" in case or "past" in case:
        assert np.isnan([fit.log_likelihood, fit.aic, fit.bic]).all()
    else:
        assert_allclose([fit.log_likelihood, fit.bic], [theirs.llf, theirs.bic_llf], rtol=1e-7)


@pytest.mark.parametrize("case", ["gaussian", "probit", "poisson", "gamma"])
def test_robust_and_clustered_errors(case):
    (options, y, family, _), groups = CASES[case], np.arange(200) // 7
    for ours, theirs in [
        ({"cov": "hc0"}, {"cov_type": "HC0"}),
        ({"clusters": groups.astype(str)}, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}),
    ]:
        fit = ts.fit_glm(X, y, **ours, **options)
        assert_allclose(
            [fit.intercept_std_error, *fit.std_errors],
            sm.GLM(y, Z, family).fit(tol=1e-13, **theirs).bse,
            1e-5,
        )


@pytest.mark.parametrize("cov", ["hc1", "hc2", "hc3"])
def test_small_sample_corrections(cov):
    weights = 1 + np.arange(200) % 3
    theirs = sm.WLS(AMOUNTS, Z, weights).fit(cov_type=cov.upper())
    assert_allclose(ts.fit_glm(X, AMOUNTS, weights=weights, cov=cov).std_errors, theirs.bse[1:])


def test_theta_is_estimated_or_named_as_infinite():
    fit, theirs = (
        ts.fit_glm(X, COUNTS, "negative_binomial"),
        sm.NegativeBinomial(COUNTS, Z).fit(method="newton", disp=0),
    )
    assert fit.result.converged
    assert_allclose(
        [fit.intercept, *fit.coef, 1 / fit.theta, fit.aic], [*theirs.params, theirs.aic], rtol=1e-6
    )
    with pytest.warns(UserWarning, match="θ has no finite estimate"):
        fit = ts.fit_glm(X, MEAN.round(), "negative_binomial")
    assert_allclose(fit.coef, ts.fit_glm(X, MEAN.round(), "poisson").coef, atol=1e-6)


def test_ridge_takes_back_degrees_of_freedom():
    wide = np.random.default_rng(1).normal(size=(30, 80))
    fit, values = ts.fit_glm(wide, AMOUNTS[:30], l2=50), np.linalg.svd(wide - wide.mean(0))[1]
    assert fit.dispersion == pytest.approx(
        fit.deviance / (29 - (values**2 / (values**2 + 50)).sum())
    )


def test_a_family_of_ones_own_has_a_deviance_at_zero_and_no_aic():
    family = ts.losses.Family(
        "mine", lambda mu, y: 2 * y / mu.sqrt() + 2 * mu.sqrt(), lambda mu: mu**1.5, "log"
    )
    fit = ts.fit_glm(X, COUNTS, family)
    assert fit.deviance == pytest.approx(
        ts.fit_glm(X, COUNTS, "tweedie", power=1.5).deviance
    ) and np.isnan(fit.aic)


@pytest.mark.parametrize("l1", [0, 0.5])
@pytest.mark.parametrize(
    ("family", "link", "low", "high"),
    [
        ("binomial", "log", -np.inf, 0),
        ("binomial", "identity", 0, 1),
        ("poisson", "identity", 0, np.inf),
        ("poisson", "sqrt", 0, np.inf),
        ("gaussian", "sqrt", 0, np.inf),
    ],
)
@pytest.mark.slow
def test_an_optimum_on_the_edge_is_reached_and_named(family, link, low, high, l1):
    steep = X @ [2, -2, 1] + np.random.default_rng(1).logistic(size=200)
    y = steep > 0 if family == "binomial" else steep.clip(0).round() ** 2
    with pytest.warns(UserWarning, match="edge of the .* range") as caught:
        fit = ts.fit_glm(X, y, family, link, l1=l1)

    def loss(b):
        eta = (torch.tensor(Z) @ (b := torch.tensor(np.array(b, float), requires_grad=True))).clamp(
            low + 1e-12, high - 1e-12
        )
        value = (
            ts.losses.glm(eta, torch.tensor(y), family=family, link=link)
            + l1 * b[1:].abs().sum() / 200
        )
        return value.item(), torch.autograd.grad(value, b)[0].numpy()

    inside = scipy.optimize.LinearConstraint(Z, low, high)
    best = scipy.optimize.minimize(
        loss,
        [np.clip(0.5, low, high - 0.5), 0, 0, 0],
        jac=True,
        method="SLSQP",
        constraints=inside,
        tol=1e-13,
    )
    eta = fit.predict(kind="link")
    assert (
        fit.result.converged
        and len(caught) == 1
        and low - 1e-12 <= eta.min()
        and eta.max() <= high + 1e-12
    )
    assert loss([fit.intercept, *fit.coef.tolist()])[0] <= best.fun + 1e-7


@pytest.mark.parametrize("link", ["log", "inverse"])
@pytest.mark.parametrize(
    "y", [[3, 5, 4, 0, 0, 0], [3, 5, 4, -1, 0.5, -2], [-3, -5, -4, -1, -1, -2]]
)
def test_no_finite_gaussian_estimate_is_unbounded(y, link):
    if link == "inverse" and min(y) < 0:
        y = [3, 5, 4, 1, -1, 0]
    with pytest.warns(UserWarning, match="no finite maximum"):
        assert ts.fit_glm([0, 0, 0, 1, 1, 1], y, link=link).result.status is ts.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("gaussian", "sqrt"),
        ("gaussian", "inverse"),
        ("poisson", "identity"),
        ("poisson", "sqrt"),
        ("gamma", "inverse"),
        ("gamma", "identity"),
        ("inverse_gaussian", "inverse_squared"),
        ("binomial", "log"),
    ],
)
def test_a_constant_column_of_ones_own_starts_as_an_intercept_does(family, link):
    y, design = (
        (BITS if family == "binomial" else AMOUNTS + 1),
        np.column_stack([np.ones(200), X[:, 2] / 3]),
    )
    expected = ts.fit_glm(design[:, 1:], y, family, link)
    assert_allclose(
        ts.fit_glm(design, y, family, link, intercept=False).coef,
        [expected.intercept, *expected.coef],
        1e-6,
    )
