"""The seven promises, for every optimizer."""

import gc
import io
import math
import weakref

import pytest
import torch
import torch.nn.functional as F

import torchsecond as ts
from tests.capabilities import EVERY, SEARCHING
from tests.problems import LeastSquares, SmallNet, closure_for, flat, minimize, rosenbrock

every = pytest.mark.parametrize("method", EVERY, ids=str)
searching = pytest.mark.parametrize("method", SEARCHING, ids=str)


def test_every_exported_optimizer_is_in_the_table():
    exported = {getattr(ts, name) for name in ts.__all__}
    optimizers = {
        kind
        for kind in exported
        if isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer)
    }
    assert optimizers == {method.make.func for method in EVERY}


@every
def test_reaches_the_minimum_and_reports_it(method, on):
    problem = LeastSquares(**on)
    optimizer = method([problem.w])
    closure = closure_for(optimizer, problem)
    result = optimizer.minimize(closure)
    problem.assert_solved()
    assert result.converged, result.message
    assert result is optimizer.result
    assert result.evaluations == closure.calls
    assert result.loss == problem().item() == result.history[-1].loss
    assert result.grad_norm == problem.w.grad.abs().max().item()


@searching
@pytest.mark.parametrize(("error", "fatal"), [(RuntimeError, 2), (KeyboardInterrupt, 6)])
def test_1_an_exception_leaves_the_last_accepted_point(method, on, error, fatal):
    net, calls = SmallNet(**on), []
    optimizer, accepted = method(net.params), [flat(net.params)]

    def failing():
        calls.append(None)
        if len(calls) == fatal:
            raise error("stop")
        return net()

    with pytest.raises(error, match="stop"):
        optimizer.minimize(failing, callback=lambda _: accepted.append(flat(net.params)))
    assert torch.equal(flat(net.params), accepted[-1])
    before = net().item()
    assert optimizer.minimize(net, max_iter=2).loss < before


@searching
def test_1_max_eval_is_a_hard_cap_and_small_budgets_still_progress(method, on):
    net = SmallNet(**on)
    optimizer, first = method(net.params, max_eval=3, max_iter=50), net().item()
    for _ in range(6):
        closure = closure_for(optimizer, net)
        optimizer.step(closure)
        assert closure.calls == optimizer.result.evaluations <= 3
        assert optimizer.result.status is ts.Status.MAX_EVAL
        assert optimizer.result.loss == net().item()
    assert net().item() < first


@searching
def test_1_a_failed_search_changes_nothing(method, on):
    x = torch.ones(2, **on, requires_grad=True)
    result = minimize(method, [x], lambda: x.square().sum() * (1 if (x == 1).all() else math.nan))
    assert x.tolist() == [1, 1]
    assert result.status is ts.Status.SEARCH_FAILED
    assert "NaN" in result.message


@searching
def test_2_a_nan_trial_is_a_step_too_long(method, on):
    x = torch.tensor([50.0], **on, requires_grad=True)

    def loss():
        if method.structured:
            return F.poisson_nll_loss(x, torch.ones_like(x), log_input=False, eps=0)
        return (x - x.log()).sum()

    assert minimize(method, [x], loss).converged
    assert x.item() == pytest.approx(1, abs=1e-5)


@every
@pytest.mark.parametrize("start", [-1.0, 0.0, math.inf])
def test_2_a_start_that_is_not_finite_is_an_error(method, on, start):
    x = torch.tensor([start], **on, requires_grad=True)
    with pytest.raises(ValueError, match="starting point is not finite"):
        minimize(method, [x], lambda: (x.sqrt() - 1).square().sum())
    assert x.item() == start


@searching
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_3_scaling_the_loss_changes_nothing(method, on, scale):
    """In float32 the larger scale is raised until gᵀg overflows."""
    scale = 1e25 if scale > 1 and on["dtype"] == torch.float32 else scale
    x = torch.tensor([-1.2, 1], **on, requires_grad=True)
    result = minimize(method, [x], lambda: scale * rosenbrock(x, 0.5 if method.slow else 100))
    assert result.converged, result.message
    assert x.tolist() == pytest.approx([1, 1], abs=1e-3 if on["dtype"] == torch.float32 else 1e-8)


@searching
def test_3_a_huge_first_gradient_does_not_ease_convergence(method, on):
    x = torch.tensor([25.0], **on, requires_grad=True)
    result = minimize(method, [x], lambda: (x.exp() - 2).square().sum())
    assert result.converged, result.message
    assert x.item() == pytest.approx(math.log(2), abs=1e-5)


@every
def test_4_budgets_and_callbacks_are_told_apart(method, on):
    net = SmallNet(**on)
    optimizer = method(net.params)
    result = optimizer.minimize(net, max_iter=2)
    assert (result.status, result.iterations, result.converged) == (ts.Status.MAX_ITER, 2, False)
    assert f"{result.grad_norm:.2e}" in result.message and "max_iter=2" in result.message
    result = optimizer.minimize(net, max_eval=4)
    assert (result.status, result.evaluations) == (ts.Status.MAX_EVAL, 4)
    result = optimizer.minimize(net, callback=lambda record: record.iteration == 3)
    assert (result.status, result.iterations) == (ts.Status.CALLBACK, 3)


@searching
def test_4_a_tolerance_is_absolute_and_one_beyond_the_dtype_stalls(method, on):
    problem = LeastSquares(**on)
    result = minimize(method, [problem.w], problem, tolerance_grad=1e-3)
    assert result.converged and result.grad_norm <= 1e-3
    result = minimize(method, [problem.w], problem, tolerance_grad=1e-30)
    assert result.status is ts.Status.STALLED
    assert "1e-30" in result.message and "float64" in result.message
    problem.assert_solved()


@pytest.mark.parametrize(
    "method", [method for method in SEARCHING if not method.structured], ids=str
)
@pytest.mark.parametrize("power", [1, 2])
def test_4_an_unbounded_loss_is_named(method, on, power):
    x = torch.tensor([1.0, 2.0], **on, requires_grad=True)
    result = minimize(method, [x], lambda: -(x**power).sum())
    assert result.status is ts.Status.UNBOUNDED, result.message
    assert x.isfinite().all()


@pytest.mark.parametrize("method", [method for method in EVERY if method.maximizes], ids=str)
@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1}, {"lower": 0.9}], ids=str)
def test_4_maximising_the_negative_is_minimising(method, on, options):
    ends = []
    for sign in (1, -1):
        problem = LeastSquares(**on)
        result = minimize(
            method, [problem.w], lambda p=problem, s=sign: s * p(), maximize=sign < 0, **options
        )
        ends.append(
            (problem.w.tolist(), result.loss, result.status, result.message, result.evaluations)
        )
    assert ends[0] == ends[1] and result.converged


def test_the_table_knows_which_methods_maximize():
    for method in EVERY:
        assert method.maximizes == (
            "maximize" in method([torch.zeros(1, requires_grad=True)]).defaults
        )


@searching
def test_5_the_objective_may_change_between_steps(method, on):
    problem = LeastSquares(**on, rows=48)
    optimizer = method([problem.w])
    for batch in range(12):
        rows = slice(batch % 4, None, 4)
        before = problem(rows=rows).item()
        assert optimizer.step(lambda rows=rows: problem(rows=rows)).item() == before
        assert problem(rows=rows).item() <= before * (1 + 1e-5)
    assert optimizer.minimize(problem).converged
    problem.assert_solved()


@every
def test_5_many_short_steps_equal_one_long_one(method, on):
    ends = []
    for steps, iterations in ((1, 6), (2, 3), (6, 1)):
        net = SmallNet(**on)
        optimizer = method(net.params, max_iter=iterations)
        for _ in range(steps):
            optimizer.step(closure_for(optimizer, net))
        ends.append(flat(net.params))
    assert torch.equal(ends[0], ends[1]) and torch.equal(ends[0], ends[2])


@every
def test_6_a_checkpoint_resumes_bit_for_bit(method, on):
    net, twin, file = SmallNet(**on), SmallNet(**on), io.BytesIO()
    optimizer, resumed = method(net.params, max_iter=3), method(twin.params)
    optimizer.step(net)
    twin.model.load_state_dict(net.model.state_dict())
    saved = optimizer.state_dict()
    optimizer.step(net)
    torch.save(saved, file)
    file.seek(0)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    resumed.step(twin)
    assert torch.equal(flat(net.params), flat(twin.params))


@every
def test_7_tensors_are_updated_in_place_and_none_is_made_elsewhere(method, on):
    net, problem = SmallNet(**on), LeastSquares(**on)
    places, before = [tensor.data_ptr() for tensor in net.params], flat(net.params)
    with torch.device("meta"):
        optimizer = method(net.params, weight_decay=1e-4, max_iter=1)
        optimizer.minimize(net, max_iter=3)
        optimizer.load_state_dict(optimizer.state_dict())
        optimizer.step(net)
        assert minimize(method, [problem.w], problem).converged
    assert not torch.equal(flat(net.params), before)
    assert [tensor.data_ptr() for tensor in net.params] == places
    assert all(tensor.is_leaf and not tensor.grad.requires_grad for tensor in net.params)


@every
def test_7_no_graph_outlives_its_step_without_the_collector(method, on):
    net, table, activations = SmallNet(**on), torch.zeros(5, 2, **on, requires_grad=True), []
    optimizer = method([table, *net.params], max_iter=1)

    def loss(rows):
        inputs = (net.x[:rows] + table[torch.arange(rows, device=table.device) % 5]).tanh()
        activations.append(weakref.ref(inputs.untyped_storage()))
        return F.mse_loss(net.model(inputs), net.y[:rows])

    gc.disable()
    try:
        for rows in (20, 19, 18, 18):
            optimizer.step(lambda rows=rows: loss(rows))
        assert not any(reference() is not None for reference in activations)
    finally:
        gc.enable()
