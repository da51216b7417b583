"""Habits of programs that were written for torch.optim.LBFGS."""

import fractions
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchsecond as ts
from tests.capabilities import DEFAULTS, STOCHASTIC
from tests.problems import LeastSquares, SmallNet, assert_near_solution, closure_for, flat

both = pytest.mark.parametrize("kind", [torch.optim.LBFGS, ts.LBFGS], ids=["torch", "ours"])
every = pytest.mark.parametrize("method", DEFAULTS + STOCHASTIC, ids=str)
pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchsecond")


@both
def test_the_class_the_counters_and_the_private_helpers(kind):
    net, seen = SmallNet(), []
    optimizer = kind(net.params, max_iter=4, line_search_fn="strong_wolfe", max_eval=50)

    def loss():
        seen.append(optimizer.state[net.params[0]]["n_iter"])
        return net()

    closure = closure_for(optimizer, loss)
    for _ in range(2):
        optimizer.step(closure)
    counters = optimizer.state_dict()["state"][0]
    assert isinstance(optimizer, torch.optim.LBFGS) and optimizer._params == net.params
    assert (counters["n_iter"], counters["func_evals"]) == (8, closure.calls)
    assert seen[0] == 0 and seen == sorted(seen) and seen[-1] == 8
    assert net().item() < counters["prev_loss"]
    assert len(optimizer._gather_flat_grad()) == optimizer._numel() == 13


@both
def test_a_loop_that_ends_when_the_count_stands_still(kind):
    problem = LeastSquares()
    optimizer, counts = kind([problem.w], max_iter=3, line_search_fn="strong_wolfe"), [-1]
    while len(counts) < 2 or counts[-1] - counts[-2] > 1:
        optimizer.step(closure_for(optimizer, problem))
        counts.append(optimizer.state[problem.w]["n_iter"])
        assert len(counts) < 20
    assert_near_solution(problem)


def test_the_count_goes_on_after_convergence_as_torchs_does():
    problem = LeastSquares()
    optimizer = ts.LBFGS([problem.w])
    optimizer.minimize(problem)
    count = optimizer.state[problem.w]["n_iter"]
    optimizer.step(problem)
    assert optimizer.result.converged and optimizer.state[problem.w]["n_iter"] == count + 1


@both
@pytest.mark.parametrize("reset", [dict.clear, lambda state: state.update(n_iter=0)])
def test_a_reset_of_the_count_starts_afresh(kind, reset):
    nets = SmallNet(), SmallNet()
    for net, is_reset in zip(nets, (True, False)):
        optimizer = kind(net.params, max_iter=3, line_search_fn=None)
        optimizer.step(closure_for(optimizer, net))
        if is_reset:
            reset(optimizer.state[net.params[0]])
        else:
            optimizer = kind(net.params, max_iter=3, line_search_fn=None)
        optimizer.step(closure_for(optimizer, net))
    assert torch.equal(*(flat(net.params) for net in nets))


@every
def test_a_users_own_entries_survive_a_checkpoint_and_a_pickle(method):
    problem = LeastSquares()
    optimizer = method([problem.w])
    optimizer.step(problem)
    own = {"epoch": 3, "names": ("a", "b"), "best": {"loss": torch.ones((), dtype=torch.float16)}}
    optimizer.state.update(own)
    optimizer.state[problem.w]["note"] = "kept"
    loaded = method([problem.w])
    loaded.load_state_dict(optimizer.state_dict())
    for copy in (loaded, pickle.loads(pickle.dumps(optimizer))):
        assert {name: copy.state[name] for name in own} == own
        assert copy.state["best"]["loss"].dtype is torch.float16
        assert copy.state[copy.param_groups[0]["params"][0]]["note"] == "kept"
    loaded.step(problem)


@pytest.mark.parametrize(
    "report", [lambda misfit: misfit, lambda misfit: misfit.sqrt().item(), lambda _: 0]
)
def test_fixed_steps_minimise_what_is_differentiated_whatever_is_returned(report):
    problem, w = LeastSquares(), torch.ones(4, dtype=torch.float64, requires_grad=True)

    def closure():
        misfit = problem(w)
        misfit.backward()
        w.square().sum().backward()
        return report(misfit.detach())

    first = report(problem(w).detach())
    with pytest.raises(ValueError, match="line_search_fn=None"):
        ts.LBFGS([w]).step(closure)
    optimizer = ts.LBFGS([w], max_iter=100, line_search_fn=None)
    assert optimizer.step(closure) == first and optimizer.result.converged
    ridge = torch.linalg.solve(problem.A.T @ problem.A + 24 * torch.eye(4), problem.A.T @ problem.b)
    problem.assert_solved(w, ridge)


@pytest.mark.parametrize("style", ["ready", "ready and retained", "ready number", "one evaluation"])
def test_single_fixed_steps_without_a_second_evaluation_are_torchs(style):
    ends = []
    for kind in (torch.optim.LBFGS, ts.LBFGS):
        problem = LeastSquares()
        budget = {"max_eval": 1} if style == "one evaluation" else {}
        optimizer = kind([problem.w], lr=0.5, max_iter=1, line_search_fn=None, **budget)
        for _ in range(8):
            optimizer.zero_grad()
            loss = problem()
            loss.backward(retain_graph="retained" in style)
            ready = loss.item() if "number" in style else loss
            optimizer.step(closure_for(optimizer, problem) if budget else lambda ready=ready: ready)
        ends.append(problem.w.detach())
    torch.testing.assert_close(*ends)
    assert "before the step" in optimizer.result.message


def test_steps_on_a_ready_loss_go_on_at_the_minimum():
    problem = LeastSquares(torch.float32)
    optimizer = ts.LBFGS([problem.w], max_iter=1, line_search_fn=None)
    for _ in range(60):
        loss = closure_for(optimizer, problem)()
        optimizer.step(lambda loss=loss: loss)
    assert_near_solution(problem)


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"line_search_fn": None}], ids=str)
def test_a_ready_loss_is_refused_where_the_closure_is_needed_again(options):
    problem = LeastSquares()
    loss = problem()
    loss.backward()
    with pytest.raises(ValueError, match="inside the closure"):
        ts.LBFGS([problem.w], **options).step(lambda: loss)


@pytest.mark.parametrize("method", [ts.LBFGS, ts.LevenbergMarquardt, ts.Newton, ts.SGD, ts.Adagrad])
def test_a_step_inside_a_compiled_function(method):
    nets = SmallNet(), SmallNet()
    for net, wrap in zip(nets, (lambda step: step, torch.compile(backend="eager"))):
        optimizer = method(net.params, max_iter=1)
        step = wrap(
            lambda optimizer=optimizer, net=net: optimizer.step(closure_for(optimizer, net))
        )
        step()
        step()
    torch.testing.assert_close(*(flat(net.params) for net in nets))


def test_step_returns_the_first_loss_if_a_compiled_graph_cannot_be_kept():
    model = nn.Sequential(nn.Linear(2, 4), nn.LayerNorm(4), nn.Tanh(), nn.Linear(4, 1))
    x, y = torch.randn(20, 2), torch.randn(20, 1)
    # With dynamic shapes, the backward pass is compiled in advance, to reuse the graph's buffers.
    compiled = torch.compile(model, backend="aot_eager", dynamic=True)
    expected = (model(x) - y).square().mean().detach()
    optimizer = ts.Newton(model.parameters(), max_iter=1)
    with pytest.warns(UserWarning, match="finite differences"):
        first_loss = optimizer.step(lambda: (compiled(x) - y).square().mean())
    torch.testing.assert_close(first_loss, expected)
    with pytest.raises(ValueError, match="Raise max_eval"):
        ts.Newton(model.parameters(), max_eval=1).step(lambda: (compiled(x) - y).square().mean())


@every
@pytest.mark.parametrize(
    "spell",
    [np.float32, np.array, fractions.Fraction, torch.tensor, lambda number: torch.tensor([number])],
    ids=["numpy", "array", "fraction", "tensor", "vector"],
)
def test_numbers_in_any_spelling(method, spell):
    nets = SmallNet(), SmallNet()
    for net, number in zip(nets, (lambda value: value, spell)):
        options = {
            "lr": number(0.125),
            "max_iter": number(3),
            "max_eval": number(62.5),
            "tolerance_grad": number(0),
        }
        optimizer = method(net.params, **options)
        optimizer.step(net)
    assert optimizer.result.iterations == 3
    torch.testing.assert_close(*(flat(net.params) for net in nets))


def test_budgets_may_be_floats_or_infinite_and_a_history_any_integer():
    problem = LeastSquares()
    optimizer = ts.LBFGS([problem.w], max_iter=math.inf, max_eval=1e4, history_size=torch.tensor(3))
    optimizer.step(problem)
    assert optimizer.result.converged


EDITS = {
    "no_grad": lambda w: w.detach().clamp_(0, 0.5),
    "data": lambda w: w.data.clamp_(0, 0.5),
    "replaced": lambda w: setattr(w, "data", w.data.clamp(0, 0.5)),
    "numpy": lambda w: w.detach().numpy().clip(0, 0.5, out=w.detach().numpy()),
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
@pytest.mark.parametrize("method", [ts.LBFGS, ts.LevenbergMarquardt])
def test_a_closure_that_clamps_is_told_of_bounds_once(method, edit):
    problem = LeastSquares()
    optimizer = method([problem.w])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            optimizer.step(lambda: (edit(problem.w), problem())[1])
    assert sum("lower= and upper=" in str(warning.message) for warning in caught) == 1


def test_a_clamp_that_never_binds_earns_no_warning():
    problem = LeastSquares()
    assert (
        ts.LBFGS([problem.w])
        .minimize(lambda: (problem.w.data.clamp_(-99, 99), problem())[1])
        .converged
    )


class AddsPlainly(nn.Parameter):
    def add_(self, other, *, alpha=1):
        return self.copy_(self + alpha * other)


def test_a_parameters_own_add_is_accepted_if_it_is_a_sum():
    problem, w = LeastSquares(), AddsPlainly(torch.zeros(4, dtype=torch.float64))
    optimizer = ts.LevenbergMarquardt([w])
    assert not w.any() and optimizer.minimize(lambda: problem(w)).converged
    problem.assert_solved(w)


@pytest.mark.slow
def test_pyposes_algebras_are_fitted_and_its_groups_refused():
    pypose = pytest.importorskip("pypose")
    truth, points = pypose.randn_se3(3, sigma=0.3).double(), torch.randn(3, 9, 3).double()
    twists, target = (
        pypose.Parameter(pypose.identity_se3(3).double()),
        truth.Exp()[:, None].Act(points),
    )
    ts.LevenbergMarquardt([twists]).minimize(
        lambda: (twists.Exp()[:, None].Act(points) - target).square().sum()
    )
    torch.testing.assert_close(twists.tensor().detach(), truth.tensor())
    with pytest.raises(ValueError, match="tangent space"):
        ts.LevenbergMarquardt([pypose.Parameter(pypose.identity_SE3(3))])


@both
def test_a_negative_tolerance_counts_iterations_at_a_zero_gradient(kind):
    x = torch.zeros(2, requires_grad=True)
    optimizer = kind([x], tolerance_grad=-1)

    def closure():
        optimizer.zero_grad()
        loss = x.square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert optimizer.state[x]["n_iter"] == 1
    assert optimizer.param_groups[0]["tolerance_grad"] == -1


def test_a_covariance_inside_a_compiled_function():
    mean, y = torch.tensor([2.0], requires_grad=True), torch.tensor([1.0, 3.0])
    optimizer = ts.LevenbergMarquardt([mean])

    @torch.compile(backend="eager")
    def variance_of_mean():
        return optimizer.covariance(lambda: (mean - y).square().sum())

    assert variance_of_mean().item() == pytest.approx(y.var().item() / 2)
