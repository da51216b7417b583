"""Published minima and certified values."""

from functools import cache
from statistics import mean, median

import pytest
import torch

import torchsecond as ts
from benchmarks.problems.mgh import PROBLEMS
from benchmarks.problems.reference import (
    LIBSVM_MINIMA,
    NIST_MODELS,
    correct_digits,
    read_libsvm,
    read_nist,
)
from benchmarks.problems.tracing import PEERS, evaluation_ratio, trace_ours, trace_scipy
from torchsecond.glm.design import Design
from torchsecond.tables.arrays import read_matrix


@pytest.mark.slow
@pytest.mark.parametrize("name", PEERS)
def test_as_many_classic_problems_as_scipy_in_no_more_evaluations(name):
    """Each side has 300 iterations; the benchmarks give them 10,000.

    For Newton, SciPy runs only where we fail.
    """
    lead, shares, counts_calls = 0, [], name in ("LBFGS", "BFGS", "NonlinearCG")
    for problem in PROBLEMS.values():
        stop = {"callback": lambda row, problem=problem: row.loss <= problem.minima[0] + 1e-10}
        loss, ours = trace_ours(
            getattr(ts, name), problem.loss, problem.start, max_iter=300, **stop
        )
        if counts_calls or not problem.is_solved(loss):
            their_loss, theirs = trace_scipy(
                PEERS[name],
                problem.loss,
                problem.start,
                stop_at=problem.minima[0] + 1e-10,
                max_iter=300,
            )
            lead += problem.is_solved(loss) - problem.is_solved(their_loss)
            shares.append(evaluation_ratio(ours, theirs))
    assert lead >= 0
    assert not counts_calls or median(shares) <= 1


@cache
def sparse_design(path):
    X, y = read_libsvm(path)
    design = Design(read_matrix(X), intercept=False)
    return lambda w: design.times(w * design.scale), torch.from_numpy(y), X.shape[1]


@pytest.mark.parametrize(
    ("method", "name", "gap"),
    [
        *(
            pytest.param(
                method,
                name,
                1e-6,
                marks=[pytest.mark.slow] * (name == "w8a" or (name, method) == ("a9a", "Newton")),
            )
            for method in [*PEERS, "BarzilaiBorwein", "SR1"]
            for name in LIBSVM_MINIMA
        ),
        ("Nesterov", "a9a", 1e-4),
        ("GradientDescent", "a9a", 1e-2),
    ],
)
def test_reference_minima_within_a_thousand_evaluations(data, method, name, gap):
    times, y, size = sparse_design(data / "libsvm" / name)
    w, target = (
        torch.zeros(size, dtype=torch.float64, requires_grad=True),
        LIBSVM_MINIMA[name] * (1 + gap),
    )
    result = getattr(ts, method)([w], weight_decay=1.0).minimize(
        lambda: -torch.nn.functional.logsigmoid(y * times(w)).sum(),
        max_eval=1000,
        callback=lambda row: row.loss <= target,
    )
    assert LIBSVM_MINIMA[name] - 1e-8 <= result.loss <= target


@pytest.mark.parametrize("spread", [pytest.param(0, marks=pytest.mark.slow), 12])
def test_nists_certified_values_from_both_starts(data, spread):
    """With a spread, each parameter is in its own random power of ten."""
    digits = []
    for name, model in NIST_MODELS.items():
        problem = read_nist(data / "nist" / f"{name}.dat")
        for start in problem.starts:
            units = 10.0 ** torch.randint(-spread, spread + 1, start.shape).double()
            b = (start / units).requires_grad_()

            def closure(model=model, b=b, problem=problem, units=units):
                return (model(b * units, *problem.x) - problem.y).square().sum()

            optimizer = ts.LevenbergMarquardt([b])
            assert optimizer.minimize(closure).converged, (name, optimizer.result.message)
            digits.append(correct_digits(b * units, problem.values))
            assert digits[-1] >= 6, name
            # Lanczos1's residuals come from rounding to 13 digits, so float64 has three of theirs.
            deviations = optimizer.covariance(closure).diagonal().sqrt() * units
            assert correct_digits(deviations, problem.deviations) >= (
                2 if name == "Lanczos1" else 6
            ), name
    assert len(digits) == 54 and mean(digits) >= 9


def test_a_peak_that_is_lost_on_a_plateau_is_found_again_in_any_units(data):
    """Were its width to fly off, rounding would decide between the minimum and its mirror image."""
    problem = read_nist(data / "nist" / "Eckerle4.dat")
    for _ in range(12):
        units = 10.0 ** torch.randint(-12, 13, (3,)).double()
        b = (problem.starts[0] / units).requires_grad_()

        def closure(b=b, units=units):
            return (NIST_MODELS["Eckerle4"](b * units, *problem.x) - problem.y).square().sum()

        assert ts.LevenbergMarquardt([b]).minimize(closure).iterations < 60
        assert correct_digits(b * units, problem.values) >= 6
