"""What can be shown about a GPU without one: its kernels, its dtypes, and how often a step waits for it."""

import subprocess
import sys
from collections import Counter

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchsecond as ts
from tests.capabilities import EVERY, STOCHASTIC
from tests.conftest import ROOT
from tests.dispatch import Dispatched
from tests.problems import LeastSquares, SmallNet

READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose", "nonzero", "cpu"}


class Counting(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        # The state of the random generator is bytes, and lives on the host.
        if not (args and getattr(args[0], "dtype", None) == torch.uint8):
            self.calls[func.__name__] += 1
        return func(*args, **(kwargs or {}))

    @property
    def reads(self):
        return sum(self.calls[name] for name in READS)


def count(method, max_iter, **options):
    net = SmallNet()
    optimizer = method(net.params, max_iter=max_iter, **options)
    with Counting() as counting:
        optimizer.step(net)
    return counting, optimizer.result


@pytest.mark.parametrize("history", [2, 100])
@pytest.mark.parametrize("max_iter", [1, 20, 120])
@pytest.mark.parametrize(
    "options", [{}, {"tolerance_change": 1e-9}, {"weight_decay": 0.01}, {"l1": 0.01}, {"lower": -1}]
)
def test_lbfgs_reads_twice_per_call_and_twice_per_iteration(history, max_iter, options):
    counting, result = count(ts.LBFGS, max_iter, history_size=history, **options)
    assert result.evaluations <= counting.reads <= 2 * result.evaluations + 2 * result.iterations


def test_cg_reads_once_per_inner_iteration():
    (few, short), (many, long) = (count(ts.HessianFree, 12, max_cg_iter=most, weight_decay=0.01) for most in (1, 13))
    assert long.products > 2 * short.products
    assert many.reads - few.reads <= (long.products - short.products) + abs(long.evaluations - short.evaluations)


@pytest.mark.parametrize("method", EVERY, ids=str)
def test_nothing_goes_through_numpy(method):
    counting, _ = count(method, 3)
    assert counting.calls["mse_loss"] and not {"numpy", "__array__", "cpu"} & counting.calls.keys()


def test_parameters_on_several_devices_are_refused():
    spread = [torch.zeros(2, device=device, requires_grad=True) for device in ("cpu", "meta")]
    with pytest.raises(ValueError, match=r"several devices \(cpu, meta\)"):
        ts.LBFGS(spread).step(lambda: spread[0].sum())


def fit_everything(problems, dtype):
    for method, (problem, net) in zip(EVERY, problems):
        penalties = (
            {"weight_decay": 0.01} | ({"lower": -0.1} if method.bounds else {}) | ({"l1": 0.01} if method.l1 else {})
        )
        method([problem.w], **penalties).minimize(
            lambda problem=problem: (
                problem()
                + ts.losses.probit(problem.w, problem.b[:4] > 0)
                + ts.losses.cloglog(problem.w, problem.b[:4] > 0)
            ),
            max_iter=8,
        )
        method(net.params).minimize(net, max_iter=2)
    t = torch.linspace(0, 1, 9, dtype=dtype)
    y = torch.stack([t.exp(), t.cos()]).requires_grad_()
    for f in (lambda t, a, b: a + b * t, lambda t, a, b: (a + b * t).cumsum(0)):
        ts.curve_fit(f, t, y, bounds=(-9, 9), loss="huber", nan_policy="omit").params.sum().backward()


@pytest.mark.slow
def test_float32_runs_have_cuda_kernels_and_make_no_float64():
    problems = [(LeastSquares(torch.float32), SmallNet(torch.float32)) for _ in EVERY]
    with Dispatched() as log:
        fit_everything(problems, torch.float32)
    assert len(log.needs) > 80 and not log.without_cuda_kernel()
    assert not log.in_float64


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("has_mkl", [False, True])
def test_fit_glm_has_cuda_kernels_and_needs_no_mkl(monkeypatch, has_mkl):
    X, y = torch.randn(3000, 90) * (torch.rand(3000, 90) < 0.1), torch.rand(3000) < 0.5
    expected = ts.fit_glm(X, y, "binomial").coef
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: has_mkl and torch._C.has_mkl)
    with Dispatched() as log:
        for design in (X, X.to_sparse()):
            torch.testing.assert_close(ts.fit_glm(design, y, "binomial", cov="hc3").coef, expected)
            ts.glm_path(design, y, "binomial", l1=[3.0], weights=torch.arange(3000) % 9)
    assert not log.without_cuda_kernel() and (("addmm", "SparseCsrCUDA") in log.needs) == (has_mkl and torch._C.has_mkl)


def test_an_operation_without_a_cuda_kernel_is_caught():
    with Dispatched() as log:
        torch.nn.functional.scaled_dot_product_attention(*torch.randn(3, 1, 1, 2, 8))
    assert log.without_cuda_kernel()


@pytest.mark.slow
def test_the_whole_conformance_suite_has_cuda_kernels():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--kernels",
        "tests/conformance",
        "tests/glm",
        "tests/test_curve_fit.py",
    ]
    assert subprocess.run(command, cwd=ROOT, check=False).returncode == 0


# The reads that one iteration may add, besides two for each closure call and one for each product.
MOST_READS = {
    "GaussNewton": 16,
    "FisherScoring": 16,
    "LevenbergMarquardt": 24,
    "SR1": 30,
    "Newton": 30,
    "CoordinateDescent": 60,
}


@pytest.mark.parametrize("method", EVERY, ids=str)
def test_each_iteration_waits_a_bounded_number_of_times(method):
    (few, short), (many, long) = (count(method, max_iter) for max_iter in (2, 10))
    allowed = 2 * (long.evaluations - short.evaluations) + (long.products - short.products)
    assert many.reads - few.reads <= allowed + 8 * MOST_READS.get(method.make.func.__name__, 16)


@pytest.mark.parametrize("method", STOCHASTIC, ids=str)
def test_a_stochastic_step_waits_only_if_asked_to_check(method):
    w = torch.zeros(3, device="meta", requires_grad=True)  # Reading a tensor there is an error.
    w.grad = torch.zeros_like(w)
    method([w]).step()
    with pytest.raises(RuntimeError, match="meta"):
        method([w], check_finite=True).step()


def test_a_batch_of_curves_waits_once_an_iteration():
    t, counts = torch.linspace(0, 1, 9), []
    for max_iter in (1, 4):
        with Counting() as counting, pytest.warns(UserWarning, match="max_iter"):
            ts.curve_fit(lambda t, a, b: a * (b * t).exp(), t, (9 * t).exp().expand(50, -1), max_iter=max_iter)
        counts.append(counting.reads)
    assert counts[1] - counts[0] == 3
