"""Rows with missing values, against statsmodels' `missing="drop"`."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from numpy.testing import assert_allclose

import torchsecond as ts

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:Sparse"),
]
FEATURES = ["region", "age"]
GAPS = {"age": 3, "region": 10, "claims": 17, "years": 40, "broker": 41}


@pytest.fixture
def holed(policies):
    """With one gap in each of five columns, and an index that is not the positions."""
    for column, row in GAPS.items():
        policies[column] = policies[column].mask(policies.index == row)
    return policies.set_axis(policies.index[::-1] + 1000)


LIBRARIES = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "objects": lambda table: table.astype(object).where(table.notna(), None),
    "category": lambda table: table.astype({"region": "category"}),
    "polars": pl.from_pandas,
    "pyarrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "lists": lambda table: table.to_dict("list"),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_gap_in_any_argument_drops_its_row(holed, library):
    holed["exposure"] = np.log(holed.years)
    table = LIBRARIES[library](holed)
    fit = ts.fit_glm(
        {name: table[name] for name in FEATURES},
        table["claims"],
        "poisson",
        offset=table["exposure"],
        clusters=table["broker"],
        missing="drop",
    )
    whole = holed.dropna()
    peer = smf.glm(
        "claims ~ region + age", whole, family=sm.families.Poisson(), offset=whole.exposure
    )
    theirs = peer.fit(tol=1e-13, cov_type="cluster", cov_kwds={"groups": whole.broker.astype(int)})
    assert fit.dropped_rows.tolist() == list(GAPS.values())
    assert_allclose([fit.intercept, *fit.coef, fit.aic], [*theirs.params, theirs.aic], rtol=1e-7)
    assert_allclose(fit.std_errors, theirs.bse[1:], rtol=1e-6)
    assert "5 of 240 rows dropped" in fit.summary() and "235 rows" in fit.summary()


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        torch.tensor,
        scipy.sparse.csr_array,
        np.ndarray.tolist,
        lambda X: np.ma.array(np.nan_to_num(X, nan=-999), mask=np.isnan(X)),
    ],
)
def test_a_matrix_with_gaps(holed, form):
    X = holed[["age", "years"]].to_numpy()
    y = holed.claims.to_numpy()
    fit = ts.fit_glm(form(X), y, missing="drop")
    theirs = sm.OLS(y, sm.add_constant(X, has_constant="add"), missing="drop").fit()
    assert fit.dropped_rows.tolist() == [3, 17, 40]
    assert_allclose([*fit.coef, *fit.std_errors], [*theirs.params[1:], *theirs.bse[1:]])


def test_results_keep_a_place_for_each_row(holed):
    fit = ts.fit_glm(holed[FEATURES], holed.claims, missing="drop")
    theirs = smf.ols("claims ~ region + age", holed).fit()
    assert_allclose(fit.residuals("response"), theirs.resid.reindex(holed.index))
    for rows in (None, holed):
        # A row that lacks only its response has a prediction.
        assert_allclose(fit.predict(rows), theirs.predict(holed))
        assert fit.predict_interval(rows).isnan().any(1).nonzero()[:, 0].tolist() == [3, 10]


def test_a_level_seen_only_in_dropped_rows_gets_no_column(holed):
    holed.iloc[GAPS["age"], holed.columns.get_loc("region")] = "abroad"
    fit = ts.fit_glm(holed[FEATURES], holed.score, missing="drop")
    assert fit.names == ["region[north]", "region[west]", "age"]


def test_a_missing_label_or_count_of_a_binomial(policies):
    X = policies[["age"]]
    expected = ts.fit_glm(X[1:], policies.lapsed[1:], "binomial").coef
    labels = policies.lapsed.map({0: "no", 1: "yes"}).mask(policies.index == 0)
    counts = pd.DataFrame({"yes": policies.lapsed, "no": (1 - policies.lapsed)[1:]})
    for y in (labels, counts, (labels == "yes").astype("boolean").mask(labels.isna())):
        assert_allclose(ts.fit_glm(X, y, "binomial", missing="drop").coef, expected)


def test_a_path_drops_the_same_rows(holed):
    whole = holed.dropna(subset=[*FEATURES, "claims"])
    path = ts.glm_path(holed[FEATURES], holed.claims, missing="drop")
    expected = ts.glm_path(whole[FEATURES], whole.claims)
    assert path.dropped_rows.tolist() == [3, 10, 17] and not len(expected.dropped_rows)
    assert_allclose(path.coef, expected.coef, atol=1e-12)
    assert path.predict(holed).isnan().all(0).nonzero()[:, 0].tolist() == [3, 10]


def test_what_cannot_be_dropped_is_named(holed):
    X = holed[FEATURES]
    for arguments, words in [
        ({"missing": "raise"}, 'missing="drop"'),
        ({"missing": "none"}, "missing must be"),
        ({"X": X.assign(notes=np.nan)}, "Every one of the 240 rows.*column 'notes'"),
        ({"X": X.fillna({"age": np.inf})}, "infinite in column 'age', row 3"),
    ]:
        with pytest.raises(ValueError, match=words):
            ts.fit_glm(**{"X": X, "y": holed.score, "missing": "drop"} | arguments)
