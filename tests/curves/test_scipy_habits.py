"""The keywords, the forms of data and the uses of a result that SciPy's users bring."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torchsecond as ts
from tests.curves.common import T, assert_agrees, by_scipy, decay, noisy
from torchsecond.curves.arrays import as_tensor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Y = noisy(decay(np)(T, 2, 1.3, 0.5))
ONES = [1, 1, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"maxfev": 10_000},
        {"maxfev": 1e4},
        {"method": "trf", "max_nfev": 500, "jac": "3-point"},
        {"method": "dogbox", "bounds": scipy.optimize.Bounds(0, 9)},
        {"method": "lm", "ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12, "check_finite": False},
        {"sigma": 0.1},
    ],
    ids=lambda options: "-".join(options),
)
def test_scipys_keywords_give_scipys_answer(options):
    assert_agrees(ts.curve_fit(decay(np), T, Y, ONES, **options), by_scipy(decay(np), T, Y, ONES))


@pytest.mark.parametrize("tolerance", ["ftol", "xtol", "gtol"])
def test_a_loose_tolerance_stops_sooner(tolerance):
    loose = ts.curve_fit(decay(np), T, Y, **{tolerance: 0.01})
    tight = ts.curve_fit(decay(np), T, Y)
    assert loose.converged and loose.iterations < tight.iterations
    assert loose.loss == pytest.approx(tight.loss, rel=0.2)


@pytest.mark.parametrize("origin, ftol", [(1e5, 1e-2), (1e6, 1e-4)])
def test_a_step_that_the_damping_makes_small_meets_no_tolerance(origin, ftol):
    offsets = np.arange(21.0)
    y = noisy(3 + 0.5 * offsets)
    fit = ts.curve_fit(lambda x, floor, slope: floor + slope * x, origin + offsets, y, ftol=ftol)
    assert fit.converged
    assert float(fit.params[1]) == pytest.approx(np.polyfit(offsets, y, 1)[0], rel=1e-3)


def test_a_spent_budget_is_scipys_warning():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="MAX_ITER"):
        assert ts.curve_fit(decay(np), T, Y, maxfev=2).iterations <= 2


def test_full_output_is_scipys():
    params, covariance, information, _, code = ts.curve_fit(decay(np), T, Y, full_output=True)
    theirs = scipy.optimize.curve_fit(decay(np), T, Y, full_output=True)
    assert code == 1 and set(information) == set(theirs[2])
    assert_allclose(params, theirs[0], rtol=1e-5)
    assert_allclose(covariance, theirs[1], rtol=1e-4)
    assert_allclose(information["fvec"], theirs[2]["fvec"], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"maxfev": 5, "max_iter": 5}, "same budget"),
        ({"method": "BFGS"}, "method must be"),
        ({"jac": "exact"}, "jac must be"),
        ({"ftol": -1}, "ftol must be"),
        ({"nan_policy": "propagate"}, "nan_policy must be"),
        ({"ydata": np.stack([Y, Y * np.nan]), "check_finite": True}, "ydata holds NaN"),
        ({"xdata": pd.date_range("2020", periods=len(T))}, "dates or durations"),
        ({"p0": [1j, 1, 1]}, "p0 must be real"),
    ],
)
def test_errors_name_the_argument(options, words):
    with pytest.raises(ValueError, match=words):
        ts.curve_fit(**{"f": decay(np), "xdata": T, "ydata": Y} | options)


COLUMNS = {"time": T, "dose": np.cos(T), "site": ["north"] * len(T)}
TABLES = {
    "dictionary": dict,
    "pandas": pd.DataFrame,
    "pandas, nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas, reindexed": lambda columns: pd.DataFrame(columns, index=np.arange(len(T))[::-1]),
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
    "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
}


def by_name(m):
    return lambda table, size, rate, gain: (
        size * m.exp(-rate * table["time"]) + gain * table["dose"]
    )


@pytest.mark.parametrize("m", [np, torch])
@pytest.mark.parametrize("kind", TABLES)
def test_a_model_picks_columns_by_name(kind, m):
    y = noisy(by_name(np)(COLUMNS, 2, 1, 0.5), count=3)
    table = TABLES[kind](COLUMNS)
    fit = ts.curve_fit(by_name(m), table, y)
    params, errors = by_scipy(by_name(np), COLUMNS, y[2], ONES)
    assert_agrees(fit, (params, errors), row=2)
    assert_allclose(fit.predict(table)[2], by_name(np)(COLUMNS, *params), atol=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda table, a, b: a * table.time + b * table.dose,
        lambda table, a, b: a * table.iloc[:, 0] + b * table.iloc[:, 1],
        lambda table, a, b: a * table["time"].values + b * (table["site"] == "north") * table.dose,
    ],
)
def test_a_model_may_use_the_tables_own_methods(f):
    table = pd.DataFrame(COLUMNS)
    y = noisy(2 * T + 3 * np.cos(T))
    assert_agrees(ts.curve_fit(f, table, y), by_scipy(f, table, y, [1, 1]))


def test_an_object_with_a_count_of_columns_is_no_table():
    def ramp(grid, slope, floor):
        return np.tile(slope * np.arange(grid.columns) + floor, grid.rows)

    grid = SimpleNamespace(rows=3, columns=5)
    y = noisy(ramp(grid, 2, 0.5))
    assert_agrees(ts.curve_fit(ramp, grid, y), by_scipy(ramp, grid, y, [1, 1]))


@pytest.mark.parametrize("m", [np, torch])
def test_a_gap_in_a_column_is_refused_or_left_out(m):
    y = noisy(by_name(np)(COLUMNS, 2, 1, 0.5))
    table = pd.DataFrame(COLUMNS | {"unused": np.nan})
    table.loc[5, "dose"] = np.nan
    with pytest.raises(ValueError, match="xdata holds NaN"):
        ts.curve_fit(by_name(m), table, y)
    expected = by_scipy(by_name(np), table.drop(5), np.delete(y, 5), ONES)
    assert_agrees(ts.curve_fit(by_name(m), table, y, nan_policy="omit"), expected)


@pytest.mark.parametrize("m", [np, torch])
def test_an_image_is_fitted_on_a_tuple_of_grids(m):
    def spot(m):
        def model(grids, height, row, column):
            x, y = grids
            return (height * m.exp(-((x - column) ** 2) - (y - row) ** 2)).ravel()

        return model

    grids = tuple(np.meshgrid(T[::4], T[::5]))
    z = noisy(spot(np)(grids, 3, 1.5, 2.2))
    assert_agrees(
        ts.curve_fit(spot(m), grids, z, [1, 2, 2]), by_scipy(spot(np), grids, z, [1, 2, 2])
    )


@pytest.mark.parametrize("masked", ["xdata", "ydata", "sigma"])
def test_masked_points_are_left_out(masked):
    is_masked = np.arange(len(T)) % 7 == 3
    data = {"xdata": T, "ydata": Y, "sigma": 1 + T}
    data[masked] = np.ma.masked_array(np.where(is_masked, -999, data[masked]), is_masked)
    expected = by_scipy(decay(np), T[~is_masked], Y[~is_masked], ONES, sigma=1 + T[~is_masked])
    assert_agrees(ts.curve_fit(decay(np), **data), expected)


def test_each_curve_has_its_own_mask():
    y = np.ma.masked_greater(noisy(decay(np)(T, 2, 1.3, 0.5), 0.2, count=4), 1.8)
    expected = by_scipy(decay(np), T[~y.mask[2]], y[2].compressed(), ONES)
    assert_agrees(ts.curve_fit(decay(torch), T, y), expected, row=2)
    assert_agrees(ts.curve_fit(decay(torch), T, list(y)), expected, row=2)


@pytest.mark.parametrize("m", [np, torch])
@pytest.mark.parametrize("count", [None, 3])
def test_complex_data_are_their_two_parts(m, count):
    def impedance(m):
        return lambda w, series, parallel, time: series + parallel / (1 + 1j * w * m.exp(time))

    def stacked(w, *params):
        values = impedance(np)(w, *params)
        return np.r_[values.real, values.imag]

    parts = noisy(stacked(T, 1, 3, 0.2), count=count)
    z = parts[..., : len(T)] + 1j * parts[..., len(T) :]
    row = () if count is None else 1
    fit = ts.curve_fit(impedance(m), T, z, sigma=1 + T)
    assert_agrees(fit, by_scipy(stacked, T, parts[row], ONES, sigma=np.tile(1 + T, 2)), row)
    assert_allclose(fit.predict(), z, atol=0.15)


@pytest.mark.parametrize("count", [2, 5])
def test_p0_may_hold_an_array_for_each_parameter(count):
    y = noisy(decay(np)(T, 2, 1.3, 0.5), count=count)
    p0 = (y.max(1), pd.Series(np.ones(count)), torch.tensor(y.min(1)))
    with pytest.warns(UserWarning, match="MAX_ITER"):
        fit = ts.curve_fit(decay(np), T, y, p0, max_iter=0)
    assert_array_equal(fit.params, np.column_stack(p0))


def test_p0_with_two_readings_says_which_it_takes():
    y = noisy(decay(np)(T, 2, 1.3, 0.5), count=3)
    with pytest.warns(UserWarning, match="p0 is ambiguous.*one for each fit"):
        ts.curve_fit(decay(np), T, y, [y.max(1), np.ones(3), y.min(1)])


def test_a_square_sigma_keeps_its_one_sensible_reading():
    t = T[::5]
    size = len(t)
    y = noisy(decay(np)(t, 2, 1.3, 0.5), count=size)
    distances = np.abs(np.arange(size) - np.arange(size)[:, None])

    def assert_means(sigma, sigma_of_one_curve, ydata=y, row=(4,)):
        expected = by_scipy(decay(np), t, y[4], ONES, sigma=sigma_of_one_curve)
        assert_agrees(ts.curve_fit(decay(np), t, ydata, sigma=sigma), expected, row)

    assert_means(np.sqrt(y), np.sqrt(y[4]))
    assert_means(np.full((size, size), 0.1), None)
    assert_means(np.diag(1 + t), np.diag(1 + t))
    assert_means((-0.5) ** distances, (-0.5) ** distances)

    either = 0.5**distances
    with pytest.raises(ValueError, match="sigma is ambiguous"):
        ts.curve_fit(decay(np), t, y, sigma=either)
    assert_means(either, either, y[:, None], row=(4, 0))
    assert_means(either[None], either[4])


def test_a_numpy_model_gives_arrays_and_a_torch_model_tensors():
    in_numpy = ts.curve_fit(decay(np), T, Y)
    in_torch = ts.curve_fit(decay(torch), T, Y)
    assert isinstance(in_numpy, ts.CurveFit) and isinstance(in_torch.params, torch.Tensor)
    for fit in (in_numpy, in_numpy.numpy(), in_torch.numpy()):
        params, covariance = fit
        assert type(params) is type(covariance) is type(fit.predict(T)) is np.ndarray
        assert_allclose(decay(np)(T, *params), fit.predict())
        assert f"{params[0]:.1f} {round(params[1], 1)}" == "2.0 1.3" and "rate" in fit.summary()


def line(x, slope, level):
    return slope * x + level


@pytest.mark.parametrize("m", [np, torch])
def test_the_fit_of_a_lambda_pickles(m, monkeypatch):
    monkeypatch.setattr("torchsecond.curves.portable._PICKLERS_BY_VALUE", ())
    fit = ts.curve_fit(decay(m), T, Y)
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.summary() == fit.summary() and loaded.status is ts.Status.CONVERGED
    assert_array_equal(copy.deepcopy(fit).predict(), fit.predict())
    with pytest.raises(ValueError, match="pickled without f"):
        loaded.predict()


def test_a_pickle_keeps_f_if_it_can():
    cloudpickle = pytest.importorskip("cloudpickle")
    for f, pickler in ((line, pickle), (decay(np), cloudpickle)):
        fit = ts.curve_fit(f, T, Y)
        assert_array_equal(pickle.loads(pickler.dumps(fit)).predict(), fit.predict())


@pytest.mark.parametrize("tolerance", ["ftol", "xtol"])
def test_a_tolerance_is_not_met_far_along_a_narrow_valley(tolerance):
    offsets = np.arange(21.0)
    x = np.logspace(3, 7, 50)[:, None] + offsets
    y = noisy(np.tile(3 + 0.5 * offsets, (50, 1)))
    fit = ts.curve_fit(lambda x, a, b: a + b * x, x, y, batched_x=True, **{tolerance: 1e-4})
    assert fit.converged.all()
    np.testing.assert_allclose(fit.params[:, 1], np.polyfit(offsets, y.T, 1)[0], rtol=1e-2)


def test_a_line_over_unix_times_converges():
    seconds = np.linspace(0, 1, 21) * np.linspace(600, 7200, 30)[:, None]
    y = noisy(3 + seconds / 100)
    fit = ts.curve_fit(lambda t, a, b: a + b * t, 1.7e9 + seconds, y, batched_x=True)
    assert fit.converged.all()
    expected = [np.polyfit(t, values, 1)[0] for t, values in zip(seconds, y)]
    np.testing.assert_allclose(fit.params[:, 1], expected, rtol=1e-5)


@pytest.mark.parametrize("container", [pd.Series, pd.Index, pd.array])
@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean"])
def test_pandas_na_is_read_as_nan_in_any_container(container, dtype):
    assert_array_equal(as_tensor(container([1, None, 0], dtype=dtype), "ydata"), [1, np.nan, 0])
