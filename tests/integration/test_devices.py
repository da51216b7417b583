"""What torch's list of kernels shows about CUDA. tests/device runs the rest on a simulated GPU."""

import subprocess
import sys

import pytest
import torch

import torchsecond as ts
from tests.capabilities import EVERY, STOCHASTIC
from tests.conftest import ROOT
from tests.dispatch import Dispatched
from tests.problems import LeastSquares, SmallNet


def test_parameters_on_several_devices_are_refused():
    spread = [torch.zeros(2, device=device, requires_grad=True) for device in ("cpu", "meta")]
    with pytest.raises(ValueError, match=r"several devices \(cpu, meta\)"):
        ts.LBFGS(spread).step(lambda: spread[0].sum())


def fit_everything(problems, dtype):
    for method, (problem, net) in zip(EVERY, problems):
        penalties = (
            {"weight_decay": 0.01}
            | ({"lower": -0.1} if method.bounds else {})
            | ({"l1": 0.01} if method.l1 else {})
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
        ts.curve_fit(
            f, t, y, bounds=(-9, 9), loss="huber", nan_policy="omit"
        ).params.sum().backward()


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
    assert not log.without_cuda_kernel() and (("addmm", "SparseCsrCUDA") in log.needs) == (
        has_mkl and torch._C.has_mkl
    )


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
        "tests/curves",
    ]
    assert subprocess.run(command, cwd=ROOT, check=False).returncode == 0


@pytest.mark.parametrize("method", STOCHASTIC, ids=str)
def test_a_stochastic_step_waits_only_if_asked_to_check(method):
    w = torch.zeros(3, device="meta", requires_grad=True)  # Reading a tensor there is an error.
    w.grad = torch.zeros_like(w)
    method([w]).step()
    with pytest.raises(RuntimeError, match="meta"):
        method([w], check_finite=True).step()
