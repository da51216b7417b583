"""`minimize` on many problems at once."""

import math
import warnings

import numpy as np
import pytest
import scipy.stats
import torch
from torch.nn.functional import logsigmoid
from torch.testing import assert_close

import torchsecond as ts
from benchmarks.problems.mgh import PROBLEMS
from tests.minima.problems import (
    BATCH_METHODS,
    by_scipy,
    logistic,
    logistic_data,
    rosenbrock,
    weibull,
)

pytestmark = pytest.mark.filterwarnings("error")
each_method = pytest.mark.parametrize("method", BATCH_METHODS)


def solve(f, x0, *args, **options):
    return ts.minimize(f, x0, args, batched=True, **options)


def names(found):
    return [status.name for status in found.status]


@each_method
@pytest.mark.parametrize("is_bounded", [False, True])
def test_each_answer_is_scipys(method, is_bounded):
    X, y = logistic_data(12)
    lower = torch.rand(12, 4) - 0.3 if is_bounded else torch.full((12, 4), -math.inf)
    upper = lower + 0.7 if is_bounded else -lower
    found = solve(logistic, torch.zeros(12, 4), X, y, method=method, lower=lower, upper=upper)
    assert found.converged.all()
    for row in range(12):
        pairs = list(zip(lower[row].tolist(), upper[row].tolist()))
        expected = by_scipy(logistic, torch.zeros(4), (X[row], y[row]), pairs)
        assert found.loss[row].item() == pytest.approx(expected.fun, rel=1e-12)
        assert_close(found.x[row], torch.from_numpy(expected.x), rtol=0, atol=1e-6)


@each_method
def test_a_likelihood_with_a_domain_in_any_units(method):
    scales = torch.tensor([1e-6, 1e-2, 1, 1e3, 1e8])[:, None]
    sample = torch.distributions.Weibull(1.0, 0.7).sample((40,))
    shape, _, scale = scipy.stats.weibull_min.fit(sample, floc=0)
    x0 = torch.cat([torch.full_like(scales, 3.0), 4 * scales], 1)
    found = solve(weibull, x0, scales * sample, method=method)
    assert found.converged.all()
    in_units = found.x / torch.cat([torch.ones_like(scales), scales], 1)
    assert_close(in_units, in_units[2].expand(5, 2), rtol=1e-9, atol=0)
    assert_close(in_units[2], torch.tensor([shape, scale]), rtol=1e-4, atol=0)


@each_method
def test_variables_in_very_different_units_from_a_start_at_zero(method):
    units = 10.0 ** torch.tensor([[0, 12], [-12, 0], [9, -9], [-10, -10], [10, 10]])
    found = solve(
        lambda x, unit: 100 + rosenbrock(x / unit), torch.zeros(5, 2), units, method=method
    )
    assert_close(found.x / units, torch.ones(5, 2))


@each_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_size_of_the_loss_does_not_matter(method, dtype):
    factors = torch.tensor([1e-15, 1e-6, 1, 1e6, 1e15], dtype=dtype)
    x0 = torch.tensor([-1.2, 1], dtype=dtype).expand(5, 2)
    found = solve(lambda x, factor: factor * rosenbrock(x), x0, factors, method=method)
    assert found.converged.all()
    assert_close(found.x, torch.ones_like(x0), rtol=0, atol=torch.finfo(dtype).eps ** 0.5)


@each_method
def test_an_answer_does_not_depend_on_its_neighbours(method, monkeypatch):
    x0 = 0.5 + torch.rand(40, 4)
    together = solve(rosenbrock, x0, method=method)
    monkeypatch.setattr("torchsecond.batch.loop._CHUNK_ENTRIES", 2000)
    in_chunks = solve(rosenbrock, x0.flip(0), method=method, progress=True)
    assert_close(in_chunks.x.flip(0), together.x, rtol=0, atol=1e-12)
    assert (in_chunks.iterations.flip(0) - together.iterations).abs().max() <= 2


@each_method
def test_faulty_problems_get_true_statuses_and_spoil_no_other(method):
    def f(x, curvature, slope, kink):
        return curvature * (x - 2).square().sum() + slope * x.sum() + kink * (x - 0.3).abs().sum()

    data = torch.tensor([[1, 0, 0], [math.nan, 0, 0], [-1, 0, 0], [0, 1, 0], [1, 2, 0]])
    with pytest.warns(UserWarning, match="3 of 5 problems failed") as caught:
        found = solve(f, torch.ones(5, 2), *data.T, method=method)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert names(found) == ["CONVERGED", "INVALID_DATA", "UNBOUNDED", "UNBOUNDED", "CONVERGED"]
    assert_close(found.x[[0, 4]], torch.tensor([[2.0, 2], [1, 1]]))
    assert found.x[1].isnan().all() and found.iterations.max() < 200


@each_method
def test_a_saddle_or_a_maximum_is_left(method):
    x0 = torch.tensor([[0.0, 0], [0, 1], [0.3, 0]])
    found = solve(lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 4) ** 2, x0, method=method)
    assert found.converged.all()
    assert_close(found.x.abs(), torch.tensor([1.0, 2]).expand(3, 2))


@each_method
@pytest.mark.parametrize(
    "f",
    [
        lambda x: (x.sum() - 1) ** 2,
        lambda x: (x[0] - 1) ** 2,
        lambda x: ((x - 1) ** 4).sum(),
        lambda x: (x**4).sum(),
        lambda x: x.square().sum(),
        lambda x: (x.norm() - 1) ** 2,
        lambda x: (x[1:] - 1).square().sum() + 5 * (x[0].sin() ** 2 + x[0].cos() ** 2),
        lambda x: (x.abs() - 1).relu().square().sum(),
    ],
    ids=[
        "flat",
        "unused",
        "quartic",
        "quartic at zero",
        "zero",
        "ring",
        "flat but for rounding",
        "plateau",
    ],
)
def test_a_singular_minimum_converges_promptly(method, f):
    found = solve(f, 3 * torch.randn(6, 3), method=method)
    assert found.converged.all() and torch.vmap(torch.func.grad(f))(found.x).abs().max() < 1e-11
    assert found.iterations.max() < 400


@each_method
def test_no_point_that_can_be_improved_is_called_converged(method):
    """Kinks stop a line search short of the minimum."""
    y = torch.randn(5, 9, 2)
    mixing = torch.tensor([[1.0, 0.9], [0.9, 1]])
    with warnings.catch_warnings(action="ignore"):
        found = solve(
            lambda x, y: (mixing @ x - y).abs().sum(), y[:, 0] + 3, y, method=method, max_iter=80
        )
    least = (y - y.median(1, keepdim=True).values).abs().sum((1, 2))
    is_minimum = found.loss < least + 1e-9
    assert (is_minimum | ~found.converged).all()
    assert is_minimum.all() or method == "Newton"


@each_method
@pytest.mark.parametrize("distance", [1e3, 1e10, 1e15])
def test_a_far_start_does_not_loosen_the_verdict(method, distance):
    def f(x):
        return ((x - 1) ** 4 + (x - 1) ** 2).sum() + (x[0] - x[1]) ** 2

    found = solve(f, distance * torch.tensor([[1.0, -0.3]]), method=method)
    assert_close(found.x, torch.ones(1, 2))


@each_method
def test_budgets_and_tolerances_hold_for_each_problem(method):
    x0 = torch.tensor([[-1.2, 1], [1, 1]])
    with pytest.warns(UserWarning, match="1 MAX_ITER"):
        found = solve(rosenbrock, x0, method=method, max_iter=3)
    assert found.iterations.tolist() == [3, 0] and names(found) == ["MAX_ITER", "CONVERGED"]
    with pytest.warns(UserWarning, match="1 MAX_EVAL"):
        solve(rosenbrock, x0, method=method, max_eval=5)
    loose = solve(rosenbrock, x0, method=method, tolerance_grad=0.01)
    assert torch.vmap(torch.func.grad(rosenbrock))(loose.x).abs().max() <= 0.01
    assert loose.iterations[0] < solve(rosenbrock, x0, method=method).iterations[0]


def test_a_function_that_vmap_cannot_map_runs_problem_by_problem():
    def f(x, centre):
        if x[0] < 0:
            return math.inf
        return (x - centre).cosh().sum()

    centres = torch.rand(4, 2)
    with pytest.warns(UserWarning, match="problem by problem") as caught:
        found = solve(f, torch.full((4, 2), 3.0), centres)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_close(found.x, centres)


def test_a_factorisation_that_fails_is_a_step_too_long_for_that_problem():
    def f(x, sample):
        covariance = torch.stack([x[:2], x[1:]])
        factor = torch.linalg.cholesky(covariance)
        whitened = torch.linalg.solve_triangular(factor, sample.T, upper=False)
        return whitened.square().sum() / 2 + len(sample) * factor.diagonal().log().sum()

    samples = torch.randn(5, 20, 2) @ torch.tensor([[0.2, 0.2], [0, 0.05]])
    found = solve(f, torch.tensor([1.0, 0, 1]).expand(5, 3), samples)
    assert_close(found.x, (samples.mT @ samples / 20).flatten(1)[:, [0, 1, 3]])


@pytest.mark.skipif(torch.__version__ < "2.8", reason="older distributions do not run under vmap")
def test_a_trial_that_a_distribution_refuses_is_too_long_and_keeps_the_batch_mapped():
    samples = torch.distributions.Gamma(3.0, 0.01).sample((4, 40))
    found = solve(
        lambda p, y: -torch.distributions.Gamma(*p).log_prob(y).sum(), torch.ones(4, 2), samples
    )
    for (shape, rate), sample in zip(found.x.tolist(), samples):
        expected_shape, _, scale = scipy.stats.gamma.fit(sample, floc=0)
        assert (shape, rate) == pytest.approx((expected_shape, 1 / scale))


def test_a_mixture_leaves_the_ridge_on_which_its_components_coincide():
    def f(p, y):
        first = logsigmoid(p[0]) - (y - p[1]) ** 2 / 2
        second = logsigmoid(-p[0]) - (y - p[2]) ** 2 / 2
        return -torch.logaddexp(first, second).sum()

    y = torch.randn(100, 80) + 4 * (torch.rand(100, 80) < 0.4)
    found = solve(f, torch.zeros(100, 3), y)
    assert ((found.x[:, 1] - found.x[:, 2]).abs() > 3).all()


@pytest.mark.parametrize("shape", [(), (2, 3)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_variables_of_any_shape_real_or_complex(shape, dtype):
    centres = torch.randn(4, *shape, dtype=dtype)
    found = solve(lambda x, c: (x - c).abs().square().sum(), torch.zeros_like(centres), centres)
    assert_close(found.x, centres)
    assert found.loss.shape == found.iterations.shape == found.status.shape == (4,)


def test_a_maximum_in_many_variables_is_left():
    found = solve(lambda x: (x**2 - 1).square().sum(), torch.zeros(1, 101))
    assert_close(found.x.abs(), torch.ones(1, 101))


def test_a_far_minimum_with_a_negative_loss_is_not_unbounded():
    x0 = torch.zeros(1, 1, dtype=torch.float32)
    assert solve(lambda x: (x - 1e7 - 0.5).square().sum() - 1, x0).x == pytest.approx(1e7)
    assert solve(lambda x: -x.sum(), x0, upper=1e15).x == pytest.approx(1e15)


@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
def test_each_problem_may_have_its_own_pairs_of_bounds(form):
    bounds = form([[[0.0, 1], [2, 3]], [[4, 5], [-7, -6]]])
    found = solve(lambda x: x.square().sum(), torch.zeros(2, 2), bounds=bounds)
    assert found.x.tolist() == [[0, 2], [4, -6]]


def test_no_problems():
    assert solve(rosenbrock, torch.zeros(0, 3)).x.shape == (0, 3)


@pytest.mark.parametrize("lower", [None, 0.0])
def test_large_problems_need_no_matrix(lower):
    def smoothing(x, y):
        return (x - y).square().sum() + 3 * x.diff().square().sum()

    y = torch.randn(3, 15_000)
    found = solve(smoothing, torch.zeros_like(y), y, lower=lower)
    gradient = torch.vmap(torch.func.grad(smoothing))(found.x, y)
    is_held = (found.x == 0) & (gradient > 0)
    assert found.converged.all() and gradient[~is_held].abs().max() < 1e-6
    with pytest.raises(ValueError, match="LBFGS"):
        solve(smoothing, torch.zeros_like(y), y, method="BFGS")


@pytest.mark.parametrize("name", PROBLEMS)
def test_bfgs_solves_the_standard_problems(name):
    problem = PROBLEMS[name]
    found = solve(problem.loss, [problem.start])
    assert problem.is_solved(found.loss.item()) and found.converged
