"""Intervals, predictions along a path, and the forms that new rows may take."""

import copy
import dataclasses
import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from numpy.testing import assert_allclose

import torchsecond as ts

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:Sparse"),
    pytest.mark.filterwarnings("ignore:The .* link function does not respect"),
]
FEATURES = ["age", "region"]
NEW = pd.DataFrame({"age": [18.0, 45, 80], "region": ["west", "north", "east"]})
families = sm.families
MODELS = {
    "linear": ("score", {}, families.Gaussian()),
    "logit": ("lapsed", {"family": "binomial"}, families.Binomial()),
    "probit": (
        "lapsed",
        {"family": "binomial", "link": "probit"},
        families.Binomial(families.links.Probit()),
    ),
    "poisson": ("claims", {"family": "poisson"}, families.Poisson()),
    "gamma, whose link falls": ("cost", {"family": "gamma"}, families.Gamma()),
    "negative binomial": (
        "claims",
        {"family": "negative_binomial", "theta": 4},
        families.NegativeBinomial(alpha=1 / 4),
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_the_interval_of_a_mean_is_statsmodels(policies, model):
    response, options, family = MODELS[model]
    fit = ts.fit_glm(policies[FEATURES], policies[response], weights=policies.years, **options)
    peer = smf.glm(
        f"{response} ~ age + region", policies, family=family, var_weights=policies.years
    )
    theirs = peer.fit(tol=1e-13, use_t=response in ("score", "cost"))
    for rows in (NEW, None):
        expected = np.sort(theirs.get_prediction(rows).conf_int(alpha=0.1), axis=1)
        assert_allclose(fit.predict_interval(rows, level=0.9), expected, rtol=1e-6)


def test_an_interval_takes_the_offset(policies):
    offset = np.log(policies.years)
    fit = ts.fit_glm(policies[FEATURES], policies.claims, "poisson", offset=offset)
    peer = smf.glm("claims ~ age + region", policies, family=families.Poisson(), offset=offset)
    theirs = peer.fit(tol=1e-13)
    new_offset = np.log([1.0, 2, 3])
    expected = theirs.get_prediction(NEW, offset=new_offset).conf_int()
    assert_allclose(fit.predict_interval(NEW, new_offset), expected, rtol=1e-6)
    expected = theirs.get_prediction(policies, offset=offset).conf_int()
    assert_allclose(fit.predict_interval(), expected, rtol=1e-6)
    with pytest.warns(UserWarning, match="had an offset"):
        fit.predict_interval(NEW)


@pytest.mark.parametrize("errors", ["plain", "hc3", "clustered"])
@pytest.mark.parametrize("kind", ["mean", "observation"])
def test_intervals_of_least_squares(policies, errors, kind):
    ours, theirs = {
        "plain": ({}, {}),
        "hc3": ({"cov": "hc3"}, {"cov_type": "HC3"}),
        "clustered": (
            {"clusters": policies.broker},
            {"cov_type": "cluster", "cov_kwds": {"groups": policies.broker}},
        ),
    }[errors]
    fit = ts.fit_glm(policies[FEATURES], policies.score, **ours)
    predicted = smf.ols("score ~ age + region", policies).fit(**theirs).get_prediction(NEW)
    freedom = 14 if errors == "clustered" else len(policies) - 4
    error = predicted.se_obs if kind == "observation" else predicted.se_mean
    expected = scipy.stats.t.interval(0.95, freedom, predicted.predicted_mean, error)
    assert_allclose(fit.predict_interval(NEW, kind=kind).T, expected, rtol=1e-8)


def test_a_fitted_row_has_the_noise_of_its_weight(policies):
    fit = ts.fit_glm(policies[FEATURES], policies.score, weights=policies.years)
    theirs = smf.wls("score ~ age + region", policies, weights=policies.years).fit()
    expected = theirs.get_prediction().conf_int(obs=True)
    assert_allclose(fit.predict_interval(kind="observation"), expected, rtol=1e-8)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("intercept", [True, False])
def test_intervals_pass_over_a_collinear_column(policies, form, intercept):
    X = policies[["age", "years"]].to_numpy()
    with pytest.warns(UserWarning, match="collinear"):
        fit = ts.fit_glm(form(X[:, [0, 0, 1]]), policies.score, intercept=intercept)
    theirs = sm.OLS(policies.score, sm.add_constant(X) if intercept else X).fit()
    assert_allclose(fit.predict_interval(), theirs.get_prediction().conf_int(), rtol=1e-8)


def test_an_interval_does_not_cross_the_pole_of_its_link():
    fit = ts.fit_glm([0, 1, 2, 3], [1, 4, 2, 9], "gamma")
    ((lower, upper),) = fit.predict_interval([3], level=0.999).tolist()
    assert 0 < lower < fit.predict([3]).item() and upper == np.inf


def test_intervals_that_do_not_exist_are_refused(policies):
    X = policies[FEATURES]
    fit = ts.fit_glm(X, policies.claims, "poisson")
    for options, words in [
        ({"kind": "observation"}, "needs the gaussian family"),
        ({"kind": "response"}, "kind must be"),
        ({"level": 95}, "level must be"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit.predict_interval(**options)
    with pytest.raises(ValueError, match="lasso has no standard errors"):
        ts.fit_glm(X, policies.score, l1=1).predict_interval()


@pytest.mark.parametrize("model", ["linear", "logit", "poisson"])
def test_a_path_predicts_as_statsmodels_does_at_each_penalty(policies, model):
    response, options, family = MODELS[model]
    # statsmodels' coordinate descent needs a centred column to reach these digits.
    policies["age"] = (policies.age - 45) / 15
    new = NEW.assign(age=(NEW.age - 45) / 15)
    offset = np.log(policies.years)
    penalties = [3.0, 0.5]
    path = ts.glm_path(
        policies[FEATURES], policies[response], l1=penalties, offset=offset, **options
    )
    predicted = path.predict(new, [0.0, 0.1, 0.2])
    assert predicted.shape == (2, 3)
    peer = smf.glm(f"{response} ~ age + region", policies, family=family, offset=offset)
    for row, l1 in zip(predicted, penalties):
        alpha = np.array([0, l1, l1, l1]) / len(policies)
        theirs = peer.fit_regularized(alpha=alpha, cnvrg_tol=1e-12, maxiter=500)
        assert_allclose(row, theirs.predict(new, offset=np.array([0.0, 0.1, 0.2])), rtol=1e-4)
    eta = path.predict(new, [0.0, 0.1, 0.2], kind="link")
    assert_allclose(family.link.inverse(eta.numpy()), predicted)


def test_a_path_predicts_after_a_pickle_and_for_one_row(policies):
    path = ts.glm_path(policies[FEATURES], policies.claims, "poisson", l1=[20, 2])
    assert isinstance(path, ts.GLMPath)
    for twin in (pickle.loads(pickle.dumps(path)), copy.deepcopy(path)):
        assert_allclose(twin.predict(NEW.iloc[1]), path.predict(NEW)[:, 1:2])
    with pytest.raises(ValueError, match="needs X"):
        path.predict(None)


def test_a_path_with_a_link_of_lambdas_can_be_pickled(policies):
    link = ts.losses.Link("own log", lambda mu: mu.log(), lambda eta: eta.exp())
    path = ts.glm_path(policies[FEATURES], policies.claims, "poisson", link, l1=[2])
    loaded = pickle.loads(pickle.dumps(path))
    assert_allclose(loaded.predict(NEW, kind="link").exp(), path.predict(NEW))
    with pytest.raises(ValueError, match="could not be pickled"):
        loaded.predict(NEW)


@dataclasses.dataclass
class Customer:
    region: str
    age: float


FORMS = {
    "records": lambda X: X.to_dict("records"),
    "nested dictionaries": lambda X: X.to_dict(),
    "series": lambda X: X.to_dict("series"),
    "named tuples": lambda X: X.itertuples(),
    "rows of pandas": lambda X: [row for _, row in X.iterrows()],
    "dataclasses": lambda X: [Customer(**row) for row in X.to_dict("records")],
    "objects": lambda X: X.to_numpy(),
    "lists": lambda X: X.to_numpy().tolist(),
    "zip": lambda X: zip(X.age, X.region),
    "record array": lambda X: X.to_records(),
    "polars": pl.from_pandas,
    "other categories": lambda X: X.astype({"region": pd.CategoricalDtype([*X.region, "moon"])}),
    "decimals": lambda X: {"age": map(decimal.Decimal, X.age), "region": tuple(X.region)},
}


@pytest.mark.parametrize("form", FORMS)
def test_new_rows_in_any_form_that_pandas_takes(policies, form):
    fit = ts.fit_glm(policies[FEATURES], policies.score)
    expected = smf.ols("score ~ age + region", policies).fit().predict(NEW)
    assert_allclose(fit.predict(FORMS[form](NEW)), expected)


@pytest.mark.parametrize(
    "grid",
    [
        {"age": range(20, 60, 10), "region": "north"},
        {"age": 30, "region": ["east", "west"]},
        {"age": pd.Series([1.0, 2], index=["a", "b"]), "region": np.str_("west")},
        {"age": torch.arange(3.0), "region": "east"},
    ],
)
def test_a_single_value_stands_for_every_row(policies, grid):
    fit = ts.fit_glm(policies[FEATURES], policies.score)
    expected = smf.ols("score ~ age + region", policies).fit().predict(pd.DataFrame(grid))
    assert_allclose(fit.predict(grid), expected)
    assert fit.predict_interval(grid).shape == (len(expected), 2)


def test_no_new_rows_give_no_predictions(policies):
    fit = ts.fit_glm(policies[FEATURES], policies.score)
    assert fit.predict(NEW.head(0)).shape == (0,)
    assert fit.predict_interval(NEW.head(0)).shape == (0, 2)
