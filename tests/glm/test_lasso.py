"""The lasso and its path, against scikit-learn and the optimality conditions."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model, preprocessing

import torchsecond as ts

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:Sparse"),
]
FAMILIES = [
    {"family": "gaussian"},
    {"family": "binomial"},
    {"family": "poisson"},
    {"family": "binomial", "link": "probit"},
    {"family": "gamma", "link": "log"},
]


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_meet_the_optimality_conditions(seed):
    rng, options = np.random.default_rng(seed), FAMILIES[seed % 5]
    rows, columns = [(60, 10), (40, 300), (250, 200)][seed % 3]
    X = (
        rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.4)
        + (np.arange(columns) == 3) * 50
    )
    X[:, 1] = X[:, 0]
    eta, weights, l2, intercept = (
        X[:, 0] - X[:, 2],
        rng.uniform(0.5, 2, rows),
        seed % 2 / 3,
        seed % 7 > 0,
    )
    y = (
        eta + rng.normal(size=rows) > 0
        if options["family"] == "binomial"
        else rng.gamma(3, np.exp(eta / 2))
    )
    l1, given = 10 ** rng.uniform(-0.5, 1), scipy.sparse.csr_array(X) if seed % 4 == 0 else X
    fit = ts.fit_glm(given, y, weights=weights, l1=l1, l2=l2, intercept=intercept, **options)
    coef, level = (
        fit.coef.clone().requires_grad_(),
        torch.tensor(fit.intercept, dtype=torch.float64, requires_grad=True),
    )
    loss = ts.losses.glm(
        torch.tensor(X) @ coef + level, torch.tensor(y), torch.tensor(weights), "sum", **options
    )
    (loss + l2 * coef.square().sum() / 2).backward()
    assert (
        fit.result.converged
        and (coef == 0).any() | (columns == 10)
        and abs(level.grad * intercept) < 1e-6
    )
    assert (
        torch.where(coef == 0, coef.grad.abs() - l1, (coef.grad + l1 * coef.sign()).abs()).max()
        < 1e-5
    )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_growing_working_set_solves_an_elastic_net_in_one_iteration(form):
    X, y = datasets.make_regression(700, 500, n_informative=250, noise=5, random_state=0)
    weights = np.random.default_rng(0).uniform(0.5, 2, 700)
    fit = ts.fit_glm(form(X), y, weights=weights, l1=2000, l2=500)
    peer = linear_model.ElasticNet(
        2500 / weights.sum(), l1_ratio=0.8, tol=1e-13, max_iter=10**5
    ).fit(X, y, weights)
    assert len(fit.result.history) == 2 and fit.coef.count_nonzero() > 250
    assert_allclose(fit.coef, peer.coef_, atol=1e-7)


def test_raw_squares_and_products_reach_the_optimum_of_lars():
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    X = preprocessing.PolynomialFeatures(2, include_bias=False).fit_transform(X)
    fit, lars = (
        ts.fit_glm(X, y, l1=100),
        linear_model.LassoLars(100 / len(y), max_iter=5000).fit(X, y),
    )
    theirs = np.square(lars.predict(X) - y).sum() / 2 + 100 * np.abs(lars.coef_).sum()
    assert fit.result.converged and fit.deviance / 2 + 100 * fit.coef.abs().sum() <= theirs * (
        1 + 1e-9
    )


@pytest.mark.parametrize("shape", [(50, 400), (300, 200)])
def test_the_path_is_scikit_learns(shape):
    X, y = datasets.make_regression(*shape, noise=5, random_state=0)
    path = ts.glm_path(X + 3, y)
    alphas = path.l1.numpy()[::9] / len(y)
    _, coefs, _ = linear_model.lasso_path(
        X - X.mean(0), y - y.mean(), alphas=alphas, tol=1e-13, max_iter=10**5
    )
    assert not path.coef[0].any() and path.coef[1].any() and path.coef.shape == (100, shape[1])
    assert_allclose(path.coef[::9], coefs.T, atol=1e-6)
    assert_allclose(
        path.deviance,
        np.square((X + 3) @ path.coef.numpy().T + path.intercept.numpy() - y[:, None]).sum(0),
    )


def test_a_path_takes_tables_families_and_penalties_in_any_order(tmp_path):
    rng = np.random.default_rng(0)
    X, y = {"kind": rng.choice(list("abc"), 80), "size": rng.normal(size=80)}, rng.poisson(3, 80)
    options = {"family": "poisson", "offset": rng.normal(size=80) / 9, "l2": 0.5}
    path = ts.glm_path(X, y, l1=[1, 30, 0], **options)
    for index, l1 in enumerate([1, 30, 0]):
        fit = ts.fit_glm(X, y, l1=l1, **options)
        found = [*path.coef[index], path.intercept[index], path.deviance[index]]
        assert_allclose(found, [*fit.coef, fit.intercept, fit.deviance], atol=1e-7)
    axes = ts.glm_path(X, y, **options).plot(path=tmp_path / "path.png")
    assert {text.get_text() for text in axes.get_legend().get_texts()} == {
        "kind[b]",
        "kind[c]",
        "size",
    }


def test_the_lasso_honours_its_budget_and_callback():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    with pytest.warns(UserWarning, match="max_iter=2"):
        assert ts.fit_glm(X, y, "binomial", l1=1, max_iter=2).result.iterations == 2
    stopped = ts.fit_glm(
        X, y, "binomial", l1=1, callback=lambda record: record.iteration == 3
    ).result
    assert (stopped.status, stopped.iterations) == (ts.Status.CALLBACK, 3)


def test_a_path_drawn_on_a_subfigure_is_saved(tmp_path):
    from matplotlib.figure import Figure

    axes = Figure().subfigures(1, 2)[0].subplots()
    ts.glm_path(np.eye(3), [3.0, 2.0, 1.0]).plot(axes, tmp_path / "path.png")
    assert (tmp_path / "path.png").read_bytes().startswith(b"\x89PNG")
