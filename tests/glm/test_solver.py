"""One budget for a whole fit, the solver's short cuts, and families with a parameter."""

import pickle

import numpy as np
import pytest
import scipy.special
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from numpy.testing import assert_allclose

import torchsecond as ts

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The log link has taken a fitted mean to the edge"),
]

STAGED_FITS = {
    "theta": lambda table: (table[["age", "region"]], table.claims, "negative_binomial"),
    "barrier": lambda table: (table.age, table.age > 45 - 20 * table.lapsed, "binomial", "log"),
}


@pytest.mark.parametrize("optimizer", [None, "Newton"])
@pytest.mark.parametrize("stages", STAGED_FITS)
def test_one_budget_and_one_count_cover_all_stages(policies, stages, optimizer):
    def result(**options):
        return ts.fit_glm(*STAGED_FITS[stages](policies), optimizer=optimizer, **options).result

    seen = []
    whole = result(callback=lambda record: seen.append(record.iteration))
    assert whole.converged and seen == list(range(1, whole.iterations + 1))
    assert [record.iteration for record in whole.history] == [0, *seen]
    assert whole.evaluations > whole.iterations

    limit = whole.iterations - 2
    with pytest.warns(UserWarning, match=f"max_iter={limit}"):
        cut = result(max_iter=limit)
    assert (cut.status, cut.iterations) == (ts.Status.MAX_ITER, limit)
    stopped = result(callback=lambda record: record.iteration == limit)
    assert (stopped.status, stopped.iterations) == (ts.Status.CALLBACK, limit)


@pytest.mark.parametrize("kind", ["plain", "rare column", "sorted rows", "heavy weights"])
def test_a_design_tall_enough_for_sampled_rows(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(45_000, 6))
    weights = np.ones(len(X))
    if kind == "rare column":
        X[20:, 0] = 0
    if kind == "sorted rows":
        X = X[X[:, 0].argsort()]
    if kind == "heavy weights":
        weights = rng.lognormal(0, 3, len(X))
    y = rng.poisson(np.exp(X @ np.linspace(-0.5, 0.5, 6)))
    fit = ts.fit_glm(X, y, "poisson", weights=weights)
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), var_weights=weights).fit()
    assert fit.result.converged and fit.result.iterations < 12
    assert_allclose([*fit.coef, *fit.std_errors], [*theirs.params[1:], *theirs.bse[1:]], rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_mean_within_rounding_of_an_edge_stays_inside(seed):
    """This loss is infinitely steep at a mean of zero, so the barrier lets a row come very near."""
    rng = np.random.default_rng(seed)
    x = np.linspace(-2, 2, 12)
    y = rng.gamma(3, 1, 12) * np.exp(x) * (x > -1)
    with pytest.warns(UserWarning, match="edge"):
        fit = ts.fit_glm(x, y, "tweedie", "identity", power=1.5)
    # With the first mean held at zero, the slope's estimate has a closed form.
    distance = x[1:] + 2
    slope = (y[1:] / distance**0.5).sum() / (distance**0.5).sum()
    assert fit.coef.item() == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("noise", [1, 1e-7])
@pytest.mark.parametrize("l2", [0, 20])
def test_the_deviances_of_a_tall_path(noise, l2):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 200))
    weights, offset = rng.uniform(0.5, 2, (2, 400))
    y = X[:, :90].sum(1) + offset + noise * rng.normal(size=400)
    path = ts.glm_path(X, y, l1=[300, 30, 20 * noise], l2=l2, weights=weights, offset=offset)
    squares = (path.predict(X, offset).numpy() - y) ** 2
    assert_allclose(path.deviance, squares @ weights, rtol=1e-6)


def test_the_deviance_of_a_path_over_nearly_dependent_columns():
    x, difference, noise = np.random.default_rng(0).normal(size=(3, 100))
    X = np.column_stack([x, x + 1e-5 * difference])
    y = difference + noise / 10
    path = ts.glm_path(X, y, l1=[1e-9])
    assert_allclose(path.deviance, np.square(path.predict(X).numpy() - y).sum(), rtol=1e-8)


@pytest.mark.parametrize(("mean", "theta"), [(3e7, 2e6), (1e9, 1e8), (1e10, 5), (0.3, 0.2)])
def test_theta_maximises_the_likelihood_at_any_mean(mean, theta):
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(theta, mean / theta, 400))
    fit = ts.fit_glm(rng.normal(size=400), y, "negative_binomial")

    def log_likelihood(theta):
        return np.log(
            scipy.stats.nbinom.pmf(y, theta, theta / (theta + fit.predict().numpy()))
        ).sum()

    assert fit.result.converged and fit.theta == pytest.approx(theta, rel=0.4)
    assert log_likelihood(fit.theta) > max(log_likelihood(fit.theta * f) for f in (0.99, 1.01))
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.theta), rel=1e-5)


def test_large_counts_without_excess_variance_are_still_called_poisson():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="no more than Poisson's"):
        ts.fit_glm(rng.normal(size=200), rng.binomial(10**7, 0.5, 200), "negative_binomial")


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
@pytest.mark.parametrize("power", [1, 1.2, 1.5, 1.9])
def test_tweedies_likelihood_is_statsmodels(policies, power):
    fit = ts.fit_glm(policies.age, policies.claims, "tweedie", weights=policies.years, power=power)
    family = sm.families.Tweedie(var_power=power)
    peer = smf.glm("claims ~ age", policies, family=family, var_weights=policies.years)
    assert fit.log_likelihood == pytest.approx(peer.fit(tol=1e-13).llf, rel=1e-7)


@pytest.mark.parametrize(("power", "scale"), [(1.001, 1), (1.01, 1e4), (1.5, 1e-3), (1.99, 1)])
def test_tweedies_likelihood_is_that_of_a_poisson_sum_of_gammas(policies, power, scale):
    y = scale * (2 + policies.cost.to_numpy()[:30])
    fit = ts.fit_glm(policies.age[:30], y, "tweedie", power=power)
    mu = fit.predict().numpy()
    rate = mu ** (2 - power) / ((2 - power) * fit.dispersion)
    gamma_scale = (power - 1) * fit.dispersion * mu ** (power - 1)
    counts = np.arange(1, 20_000)[:, None]
    terms = scipy.stats.poisson.logpmf(counts, rate) + scipy.stats.gamma.logpdf(
        y, counts * (2 - power) / (power - 1), scale=gamma_scale
    )
    assert fit.log_likelihood == pytest.approx(scipy.special.logsumexp(terms, 0).sum(), rel=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gamma"},
        {"family": "poisson"},
        {"family": "inverse_gaussian", "link": "log", "cov": "hc3", "l2": 1},
        {"family": "tweedie", "power": 1.5, "l2": 1},
        {"family": "negative_binomial", "theta": 3, "clusters": np.arange(240) % 9, "l2": 1},
    ],
)
def test_lazy_members_under_inference_mode(policies, options):
    def fitted():
        return ts.fit_glm(policies[["age", "region"]], policies.cost, **options)

    def members(fit):
        lazy = [fit.null_deviance, fit.aic, fit.std_errors, fit.residuals("working")]
        return [*lazy, fit.predict_interval()]

    expected = members(fitted())
    made_outside = fitted()
    with torch.inference_mode():
        made_inside = fitted()
        for fit in (made_outside, fitted(), pickle.loads(pickle.dumps(made_inside))):
            torch.testing.assert_close(members(fit), expected)
    torch.testing.assert_close(members(made_inside), expected)
    torch.testing.assert_close(members(pickle.loads(pickle.dumps(made_inside))), expected)
