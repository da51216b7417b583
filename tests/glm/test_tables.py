"""Tables as users have them, against statsmodels' formulas."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from numpy.testing import assert_allclose

import torchsecond as ts

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:Sparse"),
]


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    columns = {"region": rng.choice(["north", "east", "west"], 90), "age": rng.integers(20, 70, 90)}
    return pd.DataFrame(columns | {"smoker": rng.random(90) < 0.4, "visits": rng.poisson(3, 90)})


LIBRARIES = {
    "pandas": lambda X: X,
    "objects": lambda X: X.astype(object),
    "nullable": lambda X: X.convert_dtypes(),
    "backed by arrow": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "category": lambda X: X.astype({"region": "category"}),
    "polars": pl.from_pandas,
    "polars lazy": lambda X: pl.from_pandas(X).lazy(),
    "polars categorical": lambda X: pl.from_pandas(X).cast({"region": pl.Categorical}),
    "polars enum": lambda X: pl.from_pandas(X).cast(
        {"region": pl.Enum(["east", "north", "unused", "west"])}
    ),
    "pyarrow": lambda X: pa.Table.from_pandas(X, preserve_index=False),
    "pyarrow dictionary": lambda X: pa.Table.from_pandas(
        X.astype({"region": "category"}), preserve_index=False
    ),
    "records": lambda X: X.to_records(index=False),
    "dict": lambda X: X.to_dict("list"),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_every_library_gives_the_formulas_fit(table, library):
    convert, X = LIBRARIES[library], table.drop(columns="visits")
    theirs = smf.glm(
        "visits ~ region + age + I(1 * smoker)", table, family=sm.families.Poisson()
    ).fit(tol=1e-12)
    fit = ts.fit_glm(convert(X), table.visits.to_numpy(), "poisson")
    assert (
        fit.names == ["region[north]", "region[west]", "age", "smoker"]
        and "region[east]" in fit.summary()
    )
    assert_allclose([fit.intercept, *fit.coef], theirs.params, rtol=1e-7)
    for twin in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert_allclose(twin.predict(convert(table.iloc[[5], ::-1])), theirs.fittedvalues[[5]])


def test_one_row_and_an_unseen_level(table):
    fit = ts.fit_glm(table.drop(columns="visits"), table.visits, "poisson")
    for row in (table.iloc[3], table.iloc[3].to_dict()):
        assert_allclose(fit.predict(row), fit.predict()[3:4])
    with pytest.raises(
        ValueError, match=r"'region' of X has the level 'south' in row 0.*'east', 'north', 'west'"
    ):
        fit.predict(table.assign(region="south"))


def test_an_integer_category_keeps_its_order_and_a_model_without_intercept_its_reference(table):
    X = pd.DataFrame({"grade": pd.Categorical(table.age % 3, categories=[2, 0, 1, 9])})
    assert ts.fit_glm(X, table.visits).names == ["grade[0]", "grade[1]"]
    fit = ts.fit_glm(X, table.visits, intercept=False)
    assert_allclose(fit.coef, table.visits.groupby(table.age % 3).mean()[[2, 0, 1]])
    assert_allclose(fit.predict(pd.DataFrame({"grade": [1]})), fit.coef[2:])


@pytest.mark.parametrize("as_dummies", [False, True])
def test_many_levels_stay_sparse_beside_a_timestamp(as_dummies):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "shop": pd.Categorical(rng.integers(0, 70, 5000)),
            "time": 1.7e9 + rng.uniform(0, 600, 5000),
        }
    )
    y, dummies = rng.poisson(2, 5000), pd.get_dummies(X, drop_first=True)
    fit = ts.fit_glm(dummies if as_dummies else X, y, "poisson")
    theirs = sm.GLM(
        y, sm.add_constant(dummies.assign(time=X.time - 1.7e9).astype(float)), sm.families.Poisson()
    ).fit()
    assert fit._estimates.table.values.layout == torch.sparse_csr
    assert_allclose(copy.deepcopy(fit).predict(), theirs.fittedvalues, rtol=1e-6)
    assert fit.std_errors[fit.names.index("time")].item() == pytest.approx(
        theirs.bse["time"], rel=1e-6
    )


@pytest.mark.parametrize(
    "labelled",
    [
        lambda y: np.where(y, "yes", "no"),
        lambda y: pd.Series(
            pd.Categorical(np.where(y, "dead", "alive")).reorder_categories(["alive", "dead"])
        ),
        lambda y: pd.Categorical(np.where(y, "high", "low"), categories=["low", "high"]),
        lambda y: pl.Series(np.where(y, "b", "a")),
        lambda y: pa.array(y),
        lambda y: 1 + y,
        lambda y: np.column_stack([y, ~y]),
    ],
)
def test_any_two_labels(table, labelled):
    y = table.smoker.to_numpy()
    assert_allclose(
        ts.fit_glm(table.age, labelled(y), "binomial").coef,
        ts.fit_glm(table.age, y, "binomial").coef,
    )


def test_successes_and_failures():
    data = sm.datasets.star98.load_pandas()
    fit = ts.fit_glm(data.exog, data.endog, "binomial")
    theirs = sm.GLM(data.endog, sm.add_constant(data.exog), sm.families.Binomial()).fit(tol=1e-12)
    assert_allclose([*fit.coef, fit.log_likelihood], [*theirs.params[1:], theirs.llf], rtol=1e-6)


def test_indices_that_disagree_and_a_forgotten_offset_are_named(table):
    with pytest.warns(UserWarning, match="index of y differs from that of X"):
        ts.fit_glm(table[["age"]].sort_values("age"), table.visits)
    fit = ts.fit_glm([0, 0, 1, 1], [2, 4, 10, 14], "poisson", offset=np.log(2))
    with pytest.warns(UserWarning, match="had an offset"):
        fit.predict([[0]])
    assert_allclose(fit.predict([[0], [1]], offset=0), [1.5, 6])


def test_a_row_of_weight_zero_is_never_checked(table):
    spoilt = pd.concat(
        [table, pd.DataFrame({"region": [None, "moon"], "age": np.nan, "visits": -1})],
        ignore_index=True,
    )
    offset, weights = np.r_[np.zeros(90), -np.inf, np.nan], np.arange(92) < 90
    fit = ts.fit_glm(
        spoilt[["region", "age"]], spoilt.visits, "poisson", weights=weights, offset=offset
    )
    clean = ts.fit_glm(table[["region", "age"]], table.visits, "poisson")
    assert_allclose(
        [*fit.coef, *fit.residuals()], [*clean.coef, *clean.residuals(), np.nan, np.nan]
    )


def test_one_float32_column_sets_no_precision_for_its_neighbours():
    rng, stamp = np.random.default_rng(0), 1.7e9 + 3.0 * np.arange(200)
    X = pd.DataFrame({"stamp": stamp, "other": rng.normal(size=200).astype(np.float32)})
    assert ts.fit_glm(X, (stamp - stamp[0]) / 100 + X.other).coef.tolist() == pytest.approx(
        [0.01, 1]
    )
