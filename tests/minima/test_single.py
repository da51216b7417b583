"""`minimize` on one problem, and its checks of the input."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from torch.testing import assert_close

import torchsecond as ts
from tests.capabilities import DEFAULTS
from tests.minima.problems import by_scipy, logistic, logistic_data, rosenbrock


def bowl(x):
    return (x - 3).square().sum()


@pytest.mark.parametrize("method", DEFAULTS, ids=str)
def test_every_optimizer_finds_the_least_squares_solution(method):
    X, y = torch.randn(30, 3), torch.randn(30)
    x0 = torch.zeros(3)
    found = ts.minimize(lambda w, X, y: (X @ w - y).square().sum(), x0, (X, y), method.make)
    assert found.status is ts.Status.CONVERGED and found.converged
    assert_close(found.x, torch.linalg.lstsq(X, y).solution, rtol=0, atol=1e-6)
    assert_close(found.loss, (X @ found.x - y).square().sum())
    assert not x0.any() and not found.x.requires_grad


@pytest.mark.parametrize(
    "method",
    [None, ts.Newton, "bfgs", "L-BFGS-B", "CG", "Newton-CG", "trust-exact", "trust-ncg"],
    ids=str,
)
def test_a_method_by_any_name(method):
    found = ts.minimize(rosenbrock, [-1.2, 1], method=method)
    assert_close(found.x, torch.ones(2), rtol=0, atol=1e-7)


def test_options_reach_the_optimizer():
    ridge = ts.minimize(bowl, [0.0], method=partial(ts.LBFGS, weight_decay=9), weight_decay=2)
    assert ridge.x.item() == pytest.approx(1.5) and ridge.loss.item() == pytest.approx(4.5)
    highest = ts.minimize(lambda x: 7 - bowl(x), [0.0], maximize=True)
    assert highest.x.item() == pytest.approx(3)
    with pytest.warns(UserWarning, match="max_iter"):
        cut_short = ts.minimize(rosenbrock, [-1.2, 1], max_iter=3)
    assert cut_short.status is ts.Status.MAX_ITER and cut_short.nit == 3 and not cut_short.success


@pytest.mark.parametrize(
    ("x0", "shape", "dtype"),
    [
        (0, (), torch.float64),
        ([[0, 1], [2, 3]], (2, 2), torch.float64),
        (np.zeros(3, np.float32), (3,), torch.float64),
        (np.arange(4.0)[::-2], (2,), torch.float64),
        (torch.zeros(2, 1, 2, dtype=torch.float32), (2, 1, 2), torch.float32),
        (torch.arange(3), (3,), torch.float64),
        (torch.zeros(2, dtype=torch.float64, requires_grad=True), (2,), torch.float64),
    ],
)
def test_a_start_in_any_form(x0, shape, dtype):
    assert_close(ts.minimize(bowl, x0).x, torch.full(shape, 3, dtype=dtype))


@pytest.mark.filterwarnings("ignore")
def test_half_precision():
    matrix = torch.eye(2, dtype=torch.bfloat16)
    found = ts.minimize(lambda x: bowl(matrix @ x), 0 * matrix[0])
    assert_close(found.x, torch.full((2,), 3, dtype=torch.bfloat16))


def test_arrays_in_args_become_tensors_and_all_else_is_passed_on():
    def f(x, table, rows, power, name):
        assert name == "mean" and power == 2
        return ((x - table["y"][rows]) ** power).sum()

    found = ts.minimize(f, 0.0, ({"y": np.array([1.0, 5, 9])}, [0, 1, 1], 2, "mean"))
    assert found.x.item() == pytest.approx(11 / 3)
    assert ts.minimize(lambda x, c: (x - c) ** 2, 0.0, args=2).x.item() == pytest.approx(2)


def test_the_users_tensors_get_no_gradient():
    centre = torch.ones(2, requires_grad=True)
    doubled = 2 * centre
    found = ts.minimize(lambda x: (x - doubled).cosh().sum(), [0, 0])
    assert_close(found.x.detach(), doubled.detach())
    assert centre.grad is None


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("batched", [False, True])
def test_it_works_where_gradients_are_off(mode, batched):
    with mode():
        centres = torch.randn(3, 2)
        found = ts.minimize(
            lambda x, c: (x * c - c * c).square().sum(), 0 * centres, (centres,), batched=batched
        )
    assert_close(found.x, centres)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": [(None, 0.2), (0.1, None), (-1, 0.3), (0.25, 0.25)]},
        {"bounds": scipy.optimize.Bounds([-np.inf, 0.1, -1, 0.25], [0.2, np.inf, 0.3, 0.25])},
        {"bounds": np.array([[-np.inf, 0.2], [0.1, np.inf], [-1, 0.3], [0.25, 0.25]])},
        {"lower": [-math.inf, 0.1, -1, 0.25], "upper": torch.tensor([0.2, math.inf, 0.3, 0.25])},
    ],
)
def test_bounds_mean_what_they_do_in_scipy(limits, batched):
    X, y = logistic_data(1)
    pairs = [(None, 0.2), (0.1, None), (-1, 0.3), (0.25, 0.25)]
    expected = by_scipy(logistic, np.zeros(4), (X[0], y[0]), pairs)
    if batched:
        found = ts.minimize(logistic, torch.zeros(1, 4), (X, y), batched=True, **limits)
    else:
        found = ts.minimize(logistic, torch.zeros(4), (X[0], y[0]), **limits)
    assert_close(found.x.flatten(), torch.from_numpy(expected.x), rtol=0, atol=1e-6)


def test_the_result_pickles_and_converts():
    found = pickle.loads(pickle.dumps(ts.minimize(bowl, [0, 0]))).numpy()
    assert isinstance(found.x, np.ndarray) and isinstance(found.fun, float)
    assert found.success and found.nit >= 1 and found.message in str(found)


def test_a_failure_is_one_warning_with_its_status():
    with pytest.warns(UserWarning) as caught:
        found = ts.minimize(lambda x: -x.sum(), [1.0])
    assert found.status is ts.Status.UNBOUNDED
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum(np.exp(x)),
        lambda x: np.dot(x, x),
        lambda x: math.exp(x[0]) + float(x[1]) ** 2,
        lambda x: torch.tensor([x[0] ** 2, x[1] ** 2]).sum(),
        lambda x: scipy.special.logsumexp(x),
        lambda x: np.linalg.norm(x - np.ones(2)),
        lambda x: (x.detach().numpy() ** 2).sum(),
        lambda x: (np.eye(2) @ x).sum(),
        lambda x: (x.copy() ** 2).sum(),
        scipy.optimize.rosen,
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_numpy_function_is_told_what_to_change(f, batched):
    with pytest.raises(TypeError, match="Write f in torch operations"):
        ts.minimize(f, np.ones((3, 2) if batched else 2), batched=batched)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_term_that_autograd_cannot_see_is_warned_of():
    with pytest.warns(UserWarning) as caught:
        ts.minimize(lambda x: bowl(x) + math.exp(x[0]), [1.0])
    assert any("disagrees with finite differences" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x0": [0, math.nan]}, r"x0\[1\] is nan"),
        ({"x0": []}, "x0 has the shape"),
        ({"x0": ["a", "b"]}, "x0 must be an array of numbers"),
        ({"x0": [[1, 2], [3]]}, "x0 must be an array of numbers"),
        ({"x0": 1.0, "batched": True}, "first dimension of x0"),
        ({"f": lambda x: x}, "f must return a scalar"),
        ({"f": lambda x: x.log().sum()}, "not finite at x0"),
        ({"f": lambda x, c: x, "args": (torch.ones(3),), "batched": True}, r"args\[0\] needs"),
        ({"lower": [0, 0, 0]}, "lower has values in the shape"),
        ({"lower": 2, "upper": 1}, "crossed"),
        ({"bounds": (0, 1)}, "pair for each variable"),
        ({"bounds": [(0, 1)] * 3}, "bounds has values in the shape"),
        ({"bounds": [(0, 1)] * 2, "lower": 0}, "not both"),
        ({"method": "Nelder-Mead"}, "The names are .*BFGS"),
        ({"method": "CG", "batched": True}, "BFGS, LBFGS or Newton"),
        ({"method": "trust-exact", "batched": True}, "BFGS, LBFGS or Newton"),
        ({"l1": 0.1, "batched": True}, "no option l1"),
        ({"max_iter": -1, "batched": True}, "max_iter"),
        ({"jac": True}, "autograd gives the gradient"),
        ({"tol": 1e-6}, "tolerance_grad"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ts.minimize(**{"f": bowl, "x0": [0.0, 0.0], **arguments})


def test_a_spent_budget_says_how_to_carry_on():
    with pytest.warns(UserWarning, match="with this x as x0"):
        ts.minimize(rosenbrock, [-1.2, 1.0], max_iter=1)


@pytest.mark.parametrize("batched", [False, True])
def test_a_negative_tolerance_counts_as_none(batched):
    x0 = [[-1.2, 1.0]] if batched else [-1.2, 1.0]
    found = ts.minimize(rosenbrock, x0, batched=batched, tolerance_grad=-1)
    assert found.converged.all()
    assert_close(found.x, torch.ones_like(found.x))
