"""Text as people type it, identifiers among the features, and labels of every kind."""

import enum
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import torchsecond as ts
from torchsecond.glm import design, inference

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:Sparse"),
]


def fit_to_levels(levels):
    return ts.fit_glm({"field": levels * 5}, np.arange(5.0 * len(levels)) ** 2)


@pytest.mark.parametrize(
    "twins",
    [
        ["Leeds", "LEEDS"],
        ["Straße", "STRASSE"],
        ["İzmir", "izmir"],
        ["Malm\u00f6", "Malmo\u0308"],
        ["\ufb01eld", "field"],
        ["New York", "New\u00a0York"],
        ["Leeds", "\ufeffLeeds"],
        ["St John's", "St John\u2019s"],
        ["Leeds", "Leeds "],
        ["Leeds", "Leeds."],
        ["Leeds", "Le\neds\0"],
    ],
)
def test_one_word_typed_in_two_ways_is_named(twins):
    with pytest.warns(UserWarning, match="'field' of X has both") as caught:
        fit_to_levels([*twins, "Bath"])
    assert caught[0].filename == __file__


def test_twins_among_clusters_and_new_rows_are_named(policies):
    with pytest.warns(UserWarning, match="clusters has both 'EAST' and 'east'"):
        ts.fit_glm(policies.age, policies.score, clusters=["EAST", *policies.region[1:]])
    fit = ts.fit_glm(policies[["region"]], policies.score)
    with pytest.raises(ValueError, match="'East' and 'east' differ only"):
        fit.predict({"region": "East"})


@pytest.mark.parametrize(
    "numbers",
    [
        ["1.234,50", "2,75", "13,00"],
        ["1\u202f234,50 €", "2,75 €", "13,00 €"],
        ["1'234.50", "2'000.75", "13'000.00"],
        ["1,23,456", "12,34,567", "1,000"],
        ["١٢٫٥", "٣٫٢٥", "٧٫٠"],
        ["(1,200.00)", "\u22123.5", "4.5-"],
        ["12,5 %", "3,0 %", "-"],
        ["'1.5", "'2.5", "'3.5"],
    ],
)
def test_numbers_of_any_locale_are_refused_as_text(numbers):
    with pytest.raises(ValueError, match="'field' of X holds numbers as text"):
        fit_to_levels(numbers)


@pytest.mark.parametrize(
    "texts",
    [
        ["12,5 kr", "3,0 kr", "7,25 kr"],
        ["R$ 1.200,00", "R$ 3,50", "R$ 8,00"],
        ["31.01.2024", "01.02.2024", "02.02.2024"],
        ["1,5", "2,5", "?", "n/a"],
        ["east", "west", " "],
    ],
)
def test_text_that_may_be_no_factor_gets_a_warning(texts):
    with pytest.warns(UserWarning, match="'field' of X"):
        fit_to_levels(texts)


@pytest.mark.parametrize(
    "levels",
    [["18-24", "25-34", "65+"], ["A+", "A-", "O+"], ["má", "mà", "ma"], ["1st", "2nd", "3rd"]],
)
def test_ordinary_levels_pass_in_silence(levels):
    assert len(fit_to_levels(levels).coef) == 2


def with_identifier(rows, labels):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=rows), "customer": labels, "z": rng.random(rows)})
    return table, rng.normal(size=rows)


@pytest.mark.parametrize(
    "labels",
    [
        [f"c{row}" for row in range(3000)],
        [f"c{min(row, 2500)}@example.org" for row in range(3000)],
        pd.Categorical(range(3000)),
    ],
    ids=["unique", "some repeat", "categories"],
)
def test_an_identifier_is_named_before_any_fitting(labels):
    X, y = with_identifier(3000, labels)
    with pytest.raises(ValueError, match=r"'customer' of X has .* looks like an identifier"):
        ts.fit_glm(X, y)


def test_no_member_forms_a_huge_matrix():
    X, y = with_identifier(15_000, [f"c{row}" for row in range(15_000)])
    with pytest.warns(UserWarning, match=r"'customer' .* identifier"):
        fit = ts.fit_glm(X, y, l2=1)
    named = "14,999 for the levels of column 'customer'"
    assert named in fit.summary() and len(fit.summary().splitlines()) < 50
    for member in ("std_errors", "covariance", "p_values", "aic", "bic", "dispersion"):
        with pytest.raises(ValueError, match=named):
            getattr(fit, member)
    for method in (fit.conf_int, fit.predict_interval):
        with pytest.raises(ValueError, match=named):
            method()
    assert fit.residuals().square().sum().item() == pytest.approx(fit.deviance)
    assert fit.deviance < fit.null_deviance


def test_the_lasso_bounds_its_working_set(monkeypatch):
    monkeypatch.setattr(design, "_MAX_GRAM_ENTRIES", 100**2)
    X, y = with_identifier(1200, [f"c{row // 2}" for row in range(1200)])
    with pytest.raises(ValueError, match="Raise l1"):
        ts.fit_glm(X, y, l1=1e-3)


def test_sums_over_many_clusters_are_formed_in_parts(policies, monkeypatch):
    def errors():
        X = policies[["age", "region"]]
        return ts.fit_glm(X, policies.score, clusters=policies.broker).std_errors

    at_once = errors()
    monkeypatch.setattr(inference, "_MAX_CLUSTER_ENTRIES", 16)
    assert_allclose(errors(), at_once)


class Broker(enum.Enum):
    ANN = 0
    BOB = 1
    CY = 2
    DI = 3


def days(numbers):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(numbers, "D")


CLUSTER_LABELS = {
    "dates": days,
    "dates with a zone": lambda codes: days(codes).dt.tz_localize("UTC"),
    "NumPy's dates": lambda codes: days(codes).to_numpy(),
    "periods": lambda codes: days(codes).dt.to_period("D"),
    "intervals": lambda codes: pd.cut(codes, 4),
    "a MultiIndex": lambda codes: pd.MultiIndex.from_arrays([codes // 2, codes % 2]),
    "tuples": lambda codes: [divmod(code, 2) for code in codes],
    "a mixture": lambda codes: [[1, "a", 2.5, b"x"][code] for code in codes],
    "enums": lambda codes: map(Broker, codes),
    "a dictionary": lambda codes: codes.to_dict(),
    "large integers": lambda codes: codes + 2**60,
}


@pytest.mark.parametrize("labels", CLUSTER_LABELS)
def test_clusters_with_labels_of_any_kind(policies, labels):
    codes = policies.broker % 4
    fit = ts.fit_glm(policies.age, policies.score, clusters=CLUSTER_LABELS[labels](codes))
    theirs = smf.ols("score ~ age", policies).fit(cov_type="cluster", cov_kwds={"groups": codes})
    assert_allclose(fit.std_errors, theirs.bse[1:])


@pytest.mark.parametrize("labels", ["dates", "periods", "intervals", "enums"])
def test_factors_with_levels_of_any_kind(policies, labels):
    codes = policies.broker % 4
    X = pd.DataFrame({"broker": pd.Categorical(list(CLUSTER_LABELS[labels](codes)))})
    fit = ts.fit_glm(X, policies.score)
    means = policies.score.groupby(codes).transform("mean")
    assert_allclose(fit.predict(X), means)
    assert_allclose(fit.predict({"broker": X.broker[5]}), means[5:6])


@pytest.mark.parametrize(
    "labelled",
    [
        lambda y: pd.cut(y, 2),
        lambda y: y.map(Broker),
        lambda y: y.astype("boolean"),
        lambda y: y.map({0: b"no", 1: b"yes"}),
        lambda y: y.to_dict(),
        lambda y: (label for label in y),
    ],
)
def test_binomial_labels_of_any_kind(policies, labelled):
    theirs = smf.logit("lapsed ~ age", policies).fit(disp=False)
    fit = ts.fit_glm(policies.age, labelled(policies.lapsed), "binomial")
    assert_allclose(fit.coef, theirs.params[1:])


@pytest.mark.parametrize("cov", ["hc2", "hc3"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize("level", ["zetland", "abroad"], ids=["last level", "reference level"])
def test_robust_errors_with_a_level_seen_once(policies, cov, family, level):
    """That row is fitted exactly, so what does not rest on it is as if the row were absent."""
    policies.loc[0, "region"] = level

    def fitted(rows):
        return ts.fit_glm(rows[["age", "region"]], rows.cost, family, cov=cov)

    fit = fitted(policies)
    rests_on_the_row = [level == "abroad" or level in name for name in fit.names[1:]]
    assert fit.std_errors.isnan().tolist() == [False, *rests_on_the_row]
    assert_allclose(fit.std_errors[0], fitted(policies[1:]).std_errors[0], rtol=1e-6)
    assert "leverage one" in fit.summary()
    for seed in range(4):
        shuffled = fitted(policies.sample(frac=1, random_state=seed))
        assert_allclose(shuffled.std_errors, fit.std_errors, rtol=1e-6)

    is_known = fit.predict_interval({"age": 40, "region": ["west", level]}).isfinite().all(1)
    assert is_known.tolist() == [True, False]


def test_a_warning_can_be_made_an_error_at_the_callers_line():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", module=__name__)
        with pytest.raises(UserWarning, match="has both"):
            ts.glm_path({"field": ["a", "A", "b"] * 3}, np.arange(9.0))


def test_new_rows_without_names_may_hold_a_factors_numeric_labels():
    fit = ts.fit_glm({"arm": pd.Categorical([1, 2, 1, 2])}, [1.0, 5.0, 3.0, 7.0])
    assert fit.predict([1, 2]).tolist() == pytest.approx([2, 6])
    assert fit.predict([0, 0.5, 1]).tolist() == pytest.approx([2, 4, 6])
    with pytest.warns(UserWarning, match="labels or its indicator"):
        assert fit.predict([1]).tolist() == pytest.approx([6])


def test_one_column_under_another_name_is_not_taken_silently_unless_it_is_a_series():
    fit = ts.fit_glm({"dose": [0.0, 1.0, 2.0, 3.0]}, [1.0, 3.0, 5.0, 7.1])
    for refused in (pd.DataFrame({"age": [1.0]}), [{"age": 1.0}], {"age": [1.0], "sex": [0.0]}):
        with pytest.raises(ValueError, match="lacks the column 'dose'"):
            fit.predict(refused)
    for accepted in ({"age": [1.0]}, np.array([(1.0,)], dtype=[("age", float)])):
        with pytest.warns(UserWarning, match="'age' is taken as the fitted column 'dose'"):
            assert fit.predict(accepted).item() == pytest.approx(3.01)
    assert fit.predict(pd.Series([1.0], name="age")) == fit.predict({"dose": [1.0]})


def test_a_missing_label_does_not_turn_the_other_numeric_labels_into_indicators():
    arms = {"arm": pd.Categorical([1, 2, 1, 2])}
    fit = ts.fit_glm(arms, [1.0, 5.0, 3.0, 7.0], missing="drop")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for rows, means in [([1, 2], [2, 6]), ([0, 1], [2, 6]), ([], [])]:
            predicted = fit.predict([*rows, np.nan]).tolist()
            assert predicted == pytest.approx([*means, np.nan], nan_ok=True)


def test_a_new_numeric_label_is_not_taken_silently_as_an_indicator():
    fit = ts.fit_glm({"arm": pd.Categorical([1, 2, 1, 2])}, [1.0, 5.0, 3.0, 7.0])
    with pytest.warns(UserWarning, match="X has 3.* in a factor's place"):
        fit.predict([1, 3])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit.predict([0.5]).item() == pytest.approx(4)
