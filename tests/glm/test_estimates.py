"""fit_glm against statsmodels, scikit-learn and NIST."""

import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model

import torchsecond as ts
from benchmarks.problems.reference import LIBSVM_MINIMA, correct_digits, read_libsvm, read_nist
from tests.capabilities import DEFAULTS

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The .* link function"),
]

FAMILIES = {
    "gaussian": (sm.families.Gaussian, "longley", ["identity", "log", "inverse", "sqrt"]),
    "binomial": (sm.families.Binomial, "spector", ["logit", "probit", "cloglog"]),
    "poisson": (sm.families.Poisson, "randhie", ["log", "identity", "sqrt"]),
    "gamma": (sm.families.Gamma, "scotland", ["inverse", "log", "identity", "sqrt"]),
    "inverse_gaussian": (
        sm.families.InverseGaussian,
        "scotland",
        ["inverse_squared", "inverse", "log", "identity"],
    ),
}
LINKS = {name.lower(): kind for name, kind in vars(sm.families.links).items() if name[0].isupper()}
LINKS |= {"inverse": LINKS["inversepower"], "inverse_squared": LINKS["inversesquared"]}


def bundled(name):
    data = getattr(sm.datasets, name).load_pandas()
    return data.exog, data.endog


def assert_matches(fit, theirs):
    assert fit.result.converged
    assert_allclose([fit.intercept, *fit.coef], theirs.params, rtol=1e-6)
    assert_allclose([fit.intercept_std_error, *fit.std_errors], theirs.bse, rtol=1e-6)
    assert_allclose(fit.deviance, theirs.deviance, rtol=1e-8)
    assert_allclose(fit.predict(), theirs.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize(
    ("family", "link"), [(name, link) for name, row in FAMILIES.items() for link in row[2]]
)
def test_matches_statsmodels(family, link, extras):
    kind, dataset, _ = FAMILIES[family]
    (X, y), rng = bundled(dataset), np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, len(y)) if extras else None
    offset = rng.uniform(0, 0.02, len(y)) * abs(LINKS[link]()(y.mean())) if extras else None
    fit = ts.fit_glm(X, y, family=family, link=link, weights=weights, offset=offset)
    model = sm.GLM(
        y,
        sm.add_constant(X),
        kind(LINKS[link](), check_link=False),
        offset=offset,
        var_weights=weights,
    )
    theirs = model.fit(tol=1e-14, tol_criterion="params", maxiter=25, wls_method="qr")
    assert_matches(fit, theirs)
    assert fit.aic == pytest.approx(theirs.aic, rel=1e-8)


def test_proportions_with_trials_as_weights():
    X, counts = bundled("star98")
    trials = counts.sum(axis=1)
    fit = ts.fit_glm(X, counts.iloc[:, 0] / trials, family="binomial", weights=trials)
    theirs = sm.GLM(counts, sm.add_constant(X), sm.families.Binomial()).fit(tol=1e-12)
    assert_matches(fit, theirs)
    assert fit.aic == pytest.approx(theirs.aic)


def test_the_summary_shows_what_statsmodels_computes():
    X, y = bundled("spector")
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Binomial()).fit(tol=1e-12)
    summary = ts.fit_glm(X, y, family="binomial").summary()
    (row,) = [line.split()[1:] for line in summary.splitlines() if line.startswith("GPA")]
    columns = [
        theirs.params,
        theirs.bse,
        theirs.tvalues,
        theirs.pvalues,
        *(theirs.conf_int()[end] for end in (0, 1)),
    ]
    assert_allclose(np.array(row, float), [column["GPA"] for column in columns], rtol=3e-3)
    assert f"AIC {theirs.aic:.8g}" in summary and f"Deviance {theirs.deviance:.8g}" in summary


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_ridge_and_lasso_match_scikit_learn(convert):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    for penalties, peer in [
        ({"l2": 30}, linear_model.Ridge(30)),
        ({"l1": 5 * len(y)}, linear_model.Lasso(5, tol=1e-14, max_iter=10**5)),
        ({"l1": len(y), "l2": len(y)}, linear_model.ElasticNet(2, tol=1e-14, max_iter=10**5)),
    ]:
        fit, peer = ts.fit_glm(convert(X), y, **penalties), peer.fit(X, y)
        assert_allclose([fit.intercept, *fit.coef], [peer.intercept_, *peer.coef_], rtol=1e-6)


def test_ridge_logistic_on_unscaled_features():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    peer = linear_model.LogisticRegression(C=2, solver="newton-cholesky", tol=1e-13).fit(X, y)
    fit = ts.fit_glm(X, y, family="binomial", l2=0.5)
    assert_allclose([fit.intercept, *fit.coef], [*peer.intercept_, *peer.coef_[0]], rtol=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_a_wide_design(convert):
    rng = np.random.default_rng(0)
    X, y = rng.normal(3, rng.uniform(0.5, 2, 1200), (220, 1200)), rng.normal(size=220)
    fit, centred = ts.fit_glm(convert(X), y, l2=200), X - X.mean(0)
    assert fit.result.converged and fit.result.curvature is None
    assert_allclose(fit.coef, linear_model.Ridge(200).fit(X, y).coef_, atol=1e-7)
    variances = np.linalg.inv(centred.T @ centred + 200 * np.eye(1200)).diagonal()
    counts = ts.fit_glm(convert(X), y > 0, family="binomial", link="probit", l2=200)
    assert counts.result.converged and (counts.std_errors.numpy() > variances**0.5 * 0.999).all()


@pytest.mark.parametrize("correlation", [0.9, 0.999999])
def test_a_design_large_enough_for_float32_curvature(correlation):
    rng = np.random.default_rng(0)
    X = (
        1e3
        + correlation**0.5 * rng.normal(size=(20_000, 1))
        + (1 - correlation) ** 0.5 * rng.normal(size=(20_000, 15))
    )
    y = rng.poisson(np.exp((X[:, 0] - 1e3) / 2))
    theirs = sm.GLM(y, sm.add_constant(X - 1e3), sm.families.Poisson()).fit(
        tol=1e-12, wls_method="qr", maxiter=12
    )
    fit = ts.fit_glm(X, y, family="poisson")
    assert fit.result.converged
    assert_allclose([fit.coef, fit.std_errors], [theirs.params[1:], theirs.bse[1:]], rtol=1e-6)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_large_sparse_design_without_a_penalty(link):
    rng = np.random.default_rng(0)
    X = (rng.random((9000, 30)) < 0.05) * rng.normal(size=(9000, 30))
    X[:, 0] = rng.normal(50, 1, 9000)
    y = X[:, 1:].sum(1) + rng.logistic(size=9000) > 0
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(LINKS[link]())).fit(
        tol=1e-12, tol_criterion="params"
    )
    assert_matches(ts.fit_glm(scipy.sparse.csr_array(X), y, family="binomial", link=link), theirs)


@pytest.mark.parametrize("name", LIBSVM_MINIMA)
def test_sparse_reference_minima(data, name):
    fit = ts.fit_glm(*read_libsvm(data / "libsvm" / name), family="binomial", l2=1, intercept=False)
    assert fit.result.loss == pytest.approx(LIBSVM_MINIMA[name], abs=1e-8)


@pytest.mark.parametrize("method", DEFAULTS, ids=str)
def test_any_optimizer_can_be_named(method):
    X, y = bundled("spector")
    for optimizer, l2 in (
        (method.make.func.__name__, 0),
        (method.make.func, 0 if method.slow else 1),
    ):
        probit = partial(ts.fit_glm, X, y, family="binomial", link="probit", l2=l2)
        assert_allclose(probit(optimizer=optimizer).coef, probit().coef, rtol=1e-6)


@pytest.mark.parametrize(
    "optimizer", ["LBFGS", "Newton", "HessianFree", "LevenbergMarquardt", "FisherScoring"]
)
def test_a_named_optimizer_on_a_sparse_design(optimizer):
    X, y = bundled("spector")
    fit = ts.fit_glm(scipy.sparse.csr_array(X), y, family="binomial", optimizer=optimizer)
    assert_allclose(fit.coef, ts.fit_glm(X, y, family="binomial").coef, rtol=1e-6)


def test_a_stochastic_optimizer_can_be_named():
    X, y = bundled("spector")
    fit = ts.fit_glm(X, y, family="binomial", optimizer=partial(ts.SGD, lr=2.0))
    assert_allclose(fit.coef, ts.fit_glm(X, y, family="binomial").coef, rtol=1e-6)


def test_a_family_of_the_users_own():
    family = ts.losses.Family(
        "negative binomial",
        loss=lambda mu, y: (y + 1) * torch.log1p(mu) - torch.xlogy(y, mu),
        variance=lambda mu: mu + mu**2,
        link="log",
    )
    X, y = (part[:2000] for part in bundled("randhie"))
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.NegativeBinomial(alpha=1.0)).fit(tol=1e-14)
    assert_matches(ts.fit_glm(X, y, family=family), theirs)


NIST_LINEAR = [
    "Norris",
    "Pontius",
    "NoInt1",
    "NoInt2",
    "Filip",
    "Longley",
    *(f"Wampler{k}" for k in range(1, 6)),
]


@pytest.mark.parametrize("name", NIST_LINEAR)
def test_nist_linear_digits(data, name):
    problem, intercept = (
        read_nist(data / "nist_linear" / f"{name}.dat"),
        not name.startswith("NoInt"),
    )
    x, y = problem.x.T.numpy(), problem.y.numpy()
    X = x if x.shape[1] > 1 else x ** np.arange(1, len(problem.values) + 1 - intercept)
    fit = ts.fit_glm(X, y, intercept=intercept)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = sm.OLS(y, sm.add_constant(X) if intercept else X).fit(method="qr")
    ours = np.array([fit.intercept] * intercept + fit.coef.tolist())
    assert (
        correct_digits(ours, problem.values, 15)
        >= correct_digits(theirs.params.copy(), problem.values, 15) - 1
    )
    if problem.deviations.all():
        assert correct_digits(fit.std_errors, problem.deviations[intercept:]) >= 6
