"""Every container, degenerate designs, and bad input."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose

import torchsecond as ts

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:Sparse"),
]
logistic = partial(ts.fit_glm, family="binomial")


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": rng.integers(20, 70, 80),
            "dose": rng.normal(size=80),
            "smoker": rng.random(80) < 0.4,
        }
    )


@pytest.fixture
def y(frame):
    return (frame.dose + np.random.default_rng(1).logistic(size=80) > 0).to_numpy()


CONTAINERS = {
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "reversed view": lambda X: X[::-1].copy()[::-1],
    "objects": lambda X: X.astype(object),
    "nullable": lambda X: pd.DataFrame(X).convert_dtypes(),
    "csr": scipy.sparse.csr_matrix,
    "coo": scipy.sparse.coo_array,
    "csc": scipy.sparse.csc_array,
    "tensor": lambda X: torch.tensor(X, requires_grad=True),
    "float32": lambda X: torch.tensor(X).float(),
    "torch coo": lambda X: torch.tensor(X).to_sparse(),
    "torch csr": lambda X: torch.tensor(X).to_sparse_csr(),
    "torch csc": lambda X: torch.tensor(X).to_sparse_csc(),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same_fit(frame, y, container):
    X, expected = CONTAINERS[container](frame.to_numpy(float)), logistic(frame, pd.Series(y))
    fit = logistic(X, torch.tensor(2 * y - 1)[:, None])
    assert_allclose(fit.coef, expected.coef, rtol=1e-5)
    assert_allclose(fit.std_errors, expected.std_errors, rtol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), expected.predict(), rtol=1e-5)


@pytest.mark.parametrize(
    "container", [scipy.sparse.coo_array, lambda column: torch.tensor(column).to_sparse()]
)
def test_a_sparse_vector_is_one_column(frame, y, container):
    assert_allclose(
        logistic(container(frame.dose.to_numpy()), y).coef, logistic(frame.dose, y).coef
    )


@pytest.mark.parametrize("mode", [torch.inference_mode, partial(torch.autocast, "cpu")])
def test_the_callers_mode_changes_nothing(mode):
    X, y = torch.randn(3000, 90, dtype=torch.float64), torch.rand(3000) < 0.5
    with mode():
        fit = logistic(X + 0, y)
    assert torch.equal(fit.coef, logistic(X, y).coef)


def test_predict_matches_columns_by_name(frame, y):
    fit = logistic(frame, y)
    assert torch.equal(fit.predict(frame.iloc[:, ::-1].assign(note="text")), fit.predict())
    assert_allclose(fit.predict(frame, offset=np.ones(80), kind="link"), fit.predict().logit() + 1)
    with pytest.raises(ValueError, match="lacks the column 'dose'"):
        fit.predict(frame.drop(columns="dose"))


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_weights_repeat_or_remove_rows(frame, y, convert):
    X, counts = frame.to_numpy(float), np.arange(80) % 3
    fit, repeated = (
        logistic(convert(X), y, weights=counts),
        logistic(X.repeat(counts, 0), y.repeat(counts)),
    )
    assert_allclose(
        [*fit.coef, *fit.std_errors, fit.aic], [*repeated.coef, *repeated.std_errors, repeated.aic]
    )
    assert len(fit.predict()) == 80


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_no_units(frame, y, factor):
    expected = logistic(frame, y).coef
    assert_allclose(logistic(frame * factor, y).coef * factor, expected, rtol=1e-9)
    assert_allclose(logistic(frame, y, weights=np.full(80, factor)).coef, expected, rtol=1e-9)
    assert_allclose(
        ts.fit_glm(frame, y * factor).coef / factor, ts.fit_glm(frame, y).coef, rtol=1e-9
    )


def test_an_intercept_alone_and_a_link_that_needs_a_start(frame, y):
    assert logistic(np.empty((80, 0)), y).predict()[0].item() == pytest.approx(y.mean())
    fit = ts.fit_glm(frame.age, 100 / frame.age, family="gamma", intercept=False)
    assert fit.coef.item() == pytest.approx(0.01)
    first = logistic(frame, y)
    assert logistic(frame, y, start=[*first.coef.tolist(), first.intercept]).result.iterations <= 1


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("optimizer", [None, "LBFGS"])
def test_separation_is_named(frame, y, link, optimizer):
    with pytest.warns(UserWarning, match="complete separation"):
        complete = logistic(frame, frame.dose > 0, link=link, optimizer=optimizer)
    assert_allclose(complete.predict(), frame.dose > 0, atol=1e-8)
    rare = y & (np.arange(80) < 12)
    with pytest.warns(UserWarning, match=r"partial .* separation.* by rare,"):
        partly = logistic(frame.assign(rare=rare), y, link=link, optimizer=optimizer)
    assert_allclose(partly.coef[:3], logistic(frame[~rare], y[~rare], link=link).coef, rtol=1e-5)
    for fit in (complete, partly):
        assert (
            fit.coef.isfinite().all()
            and fit.std_errors.isfinite().all()
            and np.isfinite(fit.deviance)
        )
        assert fit.result.status is ts.Status.UNBOUNDED


def test_separation_in_counts_and_in_the_intercept(frame, y):
    with pytest.warns(UserWarning, match="separation.* by smoker"):
        ts.fit_glm(frame, frame.age * ~frame.smoker, family="poisson")
    with pytest.warns(UserWarning, match="separation"):
        logistic(frame, np.ones(80), l2=1)
    assert logistic(frame, frame.dose > 0, l2=1e-3).result.converged


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_collinear_and_constant_columns_are_named(frame, y, dtype):
    wider = frame.assign(
        total=frame.age / 7 + frame.dose, one=0.1, nothing=0, abstainer=~frame.smoker
    ).astype(dtype)
    with pytest.warns(UserWarning, match="collinear.*: total, one, nothing, abstainer"):
        fit = logistic(wider, y)
    expected = logistic(frame, y)
    assert_allclose(fit.predict(wider), expected.predict(), rtol=1e-5)
    assert_allclose(fit.std_errors[:3], expected.std_errors, rtol=1e-5)
    assert "Dropped as constant or collinear: total" in fit.summary()
    with pytest.warns(UserWarning, match="x3, x4, x5, x6"):
        assert_allclose(
            logistic(scipy.sparse.csr_array(wider), y).predict(), expected.predict(), rtol=1e-5
        )


def test_more_columns_than_rows(frame):
    X = np.random.default_rng(0).normal(size=(5, 9))
    with pytest.warns(UserWarning, match="collinear"):
        assert_allclose(ts.fit_glm(X, frame.dose[:5]).predict(), frame.dose[:5])


@pytest.mark.parametrize("size", [1e2, 1e4, 1e8, 1e13])
@pytest.mark.parametrize("label", [0, 1])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_one_extreme_row(frame, y, size, label, link):
    fit = logistic(np.append(frame.dose, size), np.append(y, label), link=link)
    assert (np.diff([record.loss for record in fit.result.history]) <= 1e-12).all()
    if label:  # The row agrees with the others, and so changes nothing.
        assert_allclose(fit.coef, logistic(frame.dose, y, link=link).coef, rtol=1e-6)
    else:
        assert fit.deviance <= logistic(np.empty((81, 0)), np.append(y, label), link=link).deviance


def spoiled(values, entry):
    values = np.array(values, object)
    values[7] = entry
    return values.tolist()


def test_errors_name_the_column_or_row(frame, y):
    X, ones = frame.to_numpy(float), np.ones(80)
    X[7, 1] = np.inf
    for arguments, words in [
        (
            {"X": frame.assign(dose=spoiled(frame.dose, np.nan))},
            "NaN or infinite in column 'dose', row 7",
        ),
        (
            {"X": frame.assign(age=pd.array(spoiled(frame.age, None), "Int64"))},
            "column 'age', row 7",
        ),
        ({"X": X}, "column 1, row 7"),
        ({"X": scipy.sparse.csr_array(X)}, "column 1, row 7"),
        ({"X": frame.assign(dose=1e200 * frame.dose)}, "Column dose .* overflow"),
        (
            {"X": frame.assign(town=spoiled(["a", "b"] * 40, None))},
            "Column 'town' of X is missing in row 7",
        ),
        (
            {"X": frame.assign(dose=frame.dose.astype(str))},
            "'dose' of X holds numbers as text.*Convert it",
        ),
        (
            {"X": frame.assign(dose=spoiled(frame.dose.astype(str), "n/a"))},
            "numbers as text.*but also 'n/a'",
        ),
        ({"X": frame.assign(dose=spoiled(frame.dose, pd.NA))}, "column 'dose', row 7"),
        ({"cov": "hc4"}, "cov must be"),
        ({"cov": "hc0", "clusters": frame.age}, "cov has no effect"),
        ({"clusters": ones}, "only one label"),
        ({"theta": 2}, "theta has no effect"),
        ({"family": "tweedie"}, "needs power"),
        ({"y": ["a", "b", "c", "d"] * 20}, "needs two labels, but has 4"),
        ({"X": frame.assign(day=pd.Timestamp("2020-01-01"))}, "Column 'day'.*days since"),
        (
            {"X": [[1, entry] for entry in spoiled(ones, "2")]},
            "Column 1 of X must be numeric, but row 7",
        ),
        ({"X": [[1, 2]] * 7 + [[1]] * 73}, "Row 7 of X differs"),
        ({"y": y[1:]}, r"y has shape \(79,\) but X has 80 rows"),
        ({"y": spoiled(ones, None)}, "y must be finite.* row 7"),
        ({"y": spoiled(ones, "yes")}, "y must be numeric, but row 7"),
        ({"y": spoiled(y, 2)}, "binomial family, y must be .* row 7 is 2"),
        ({"y": spoiled(ones, -1), "family": "poisson"}, "row 7 is -1"),
        ({"y": spoiled(ones, 0), "family": "gamma"}, "positive, but row 7 is 0"),
        ({"weights": spoiled(ones, -1)}, "weights must be zero or positive, but row 7"),
        ({"weights": 0 * ones}, "all weights are zero"),
        ({"offset": ones[1:]}, "offset has shape"),
        ({"l2": -1}, "l2 must be"),
        ({"family": "normal"}, "Unknown family"),
        ({"family": "probit"}, "is a link"),
        ({"link": "inverse"}, "has no link"),
        ({"optimizer": "Adam"}, "Unknown optimizer"),
        ({"optimizer": "Newton", "l1": 1}, "cannot honour l1"),
        ({"optimizer": partial(ts.LBFGS, lower=0)}, "takes no penalty or bound"),
    ]:
        with pytest.raises(ValueError, match=words):
            logistic(**{"X": frame, "y": y} | arguments)


def test_running_out_of_iterations_warns(frame, y):
    with pytest.warns(UserWarning, match="max_iter=1"):
        assert not logistic(frame, y, max_iter=1).result.converged


def test_a_design_edited_after_the_fit_is_noticed(frame, y):
    X = frame.to_numpy(float)
    fit = logistic(X, y, l2=1)
    X *= 2
    with pytest.raises(RuntimeError, match="changed in place"):
        _ = fit.std_errors


def test_weights_decide_whether_a_penalised_intercept_diverges():
    """The weighted mean of y is negative, so the best mean under the log link is zero."""
    X = np.array([[0.0], [1.0], [0.0], [1.0]])
    y = np.array([3.0, 3.0, -1.0, -1.0])
    weights = np.array([1, 1, 5, 5])
    with pytest.warns(UserWarning, match="complete separation"):
        repeated = ts.fit_glm(X.repeat(weights, 0), y.repeat(weights), link="log", l2=1)
    with pytest.warns(UserWarning, match="complete separation"):
        weighted = ts.fit_glm(X, y, link="log", weights=weights, l2=1)
    assert weighted.result.status is repeated.result.status is ts.Status.UNBOUNDED


@pytest.mark.parametrize("penalty", [{}, {"l2": 1.0}, {"l1": 0.1}])
def test_an_offset_can_make_the_intercept_diverge(penalty):
    """Σ y·exp(offset) is negative, so the loss falls as the means go to zero."""
    with pytest.warns(UserWarning, match="complete separation"):
        fit = ts.fit_glm([0, 1, 0, 1], [3, 3, -1, -1], link="log", offset=[0, 0, 2, 2], **penalty)
    assert fit.result.status is ts.Status.UNBOUNDED


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("size, l1", [(1.5e308, 0.0), (1e200, 0.1)])
def test_a_column_whose_squares_overflow_is_named_in_any_layout(container, size, l1):
    X = np.array([[1, size], [2, size], [4, 0], [3, 0]])
    with pytest.raises(ValueError, match="Column x1 of X is so large"):
        ts.fit_glm(container(X), [3.0, 3.0, -1.0, -1.0], l1=l1)
