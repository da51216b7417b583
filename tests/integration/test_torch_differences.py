"""Differences from torch.optim.LBFGS that docs/migrating.md lists."""

import math

import pytest
import torch

import torchsecond as ts
from tests.problems import LeastSquares, closure_for, rosenbrock

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchsecond")


def test_the_defaults_differ():
    theirs, ours = (
        kind([torch.zeros(1, requires_grad=True)]).defaults
        for kind in (torch.optim.LBFGS, ts.LBFGS)
    )
    assert {name: ours[name] for name in theirs if ours[name] != theirs[name]} == {
        "line_search_fn": "strong_wolfe",
        "tolerance_grad": None,
        "tolerance_change": None,
        "max_eval": None,
        "history_size": None,
    }


def calls_of_one_step(kind, **options):
    x = torch.tensor([-1.2, 1.0], requires_grad=True)
    optimizer = kind([x], **options)
    closure = closure_for(optimizer, lambda: rosenbrock(x))
    optimizer.step(closure)
    return closure.calls


def test_the_last_fixed_step_is_evaluated_too():
    options = {"max_iter": 5, "line_search_fn": None, "lr": 0.1}
    assert (
        calls_of_one_step(torch.optim.LBFGS, **options),
        calls_of_one_step(ts.LBFGS, **options),
    ) == (5, 6)


def test_max_eval_is_never_exceeded():
    options = {"max_eval": 1, "line_search_fn": "strong_wolfe"}
    assert (
        calls_of_one_step(ts.LBFGS, **options)
        == 1
        < calls_of_one_step(torch.optim.LBFGS, **options)
    )


def test_a_nan_never_reaches_the_parameters():
    ends = []
    for kind in (torch.optim.LBFGS, ts.LBFGS):
        x = torch.tensor([0.5], requires_grad=True)
        optimizer = kind([x], line_search_fn=None)
        optimizer.step(closure_for(optimizer, lambda x=x: (x * x.log()).sum() + 3 * x.sum()))
        ends.append(x.item())
    assert math.isnan(ends[0]) and ends[1] == pytest.approx(math.exp(-4), rel=1e-3)


def test_the_state_has_the_counters_and_one_entry_of_ours():
    problem = LeastSquares()
    optimizer = ts.LBFGS([problem.w])
    optimizer.step(problem)
    assert optimizer.state.keys() == {problem.w, "torchsecond"}
    assert optimizer.state[problem.w].keys() == {"n_iter", "func_evals", "prev_loss"}


def test_step_returns_the_loss_detached():
    problem = LeastSquares()
    assert not ts.LBFGS([problem.w]).step(problem).requires_grad


def test_a_key_that_torch_passes_over_is_honoured_or_refused():
    problem = LeastSquares()
    with pytest.raises(ValueError, match="no option momentum"):
        ts.LBFGS([{"params": [problem.w], "momentum": 0.9}])
    ts.LBFGS([{"params": [problem.w], "weight_decay": 1e6}]).step(problem)
    assert 0 < problem.w.abs().max() < 1e-4


def test_gradients_from_before_a_call_are_cleared():
    problem = LeastSquares()
    problem.w.grad = torch.full_like(problem.w, 100)
    ts.LBFGS([problem.w]).minimize(lambda: (loss := problem(), loss.backward())[0])
    problem.assert_solved()


def test_pairs_come_from_one_objective():
    problem = LeastSquares()
    optimizer = ts.LBFGS([problem.w], max_iter=1)
    for shift in (0, 5, -5):
        optimizer.step(lambda shift=shift: problem() + shift * problem.w.sum())
    pairs = optimizer.state["torchsecond"]["curvature"]
    torch.testing.assert_close(pairs["Y"], pairs["S"] @ problem.A.T @ problem.A / 12)
