"""Cases reported against other libraries."""

import inspect
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.capabilities import EVERY, SEARCHING
from tests.problems import LeastSquares, closure_for, minimize

every = pytest.mark.parametrize("method", EVERY, ids=str)
searching = pytest.mark.parametrize("method", SEARCHING, ids=str)

MODES_SEE_THE_BACKWARD_FUNCTION = "handle_torch_function" in inspect.getsource(
    torch.autograd.backward
)


@searching
@pytest.mark.parametrize("constant", [1e4, 1e8])
def test_the_gradient_leads_on_where_a_constant_drowns_the_loss(method, on, constant):
    problem = LeastSquares(**on)
    result = minimize(method, [problem.w], lambda: problem() + constant)
    assert result.converged, result.message
    problem.assert_solved()


@searching
def test_a_poisson_likelihood_whose_first_trials_overflow(method, on):
    feature = torch.tensor([2900.0, 3000.0, 3100.0], **on)
    counts, w = (feature / 1000).exp(), torch.zeros(1, **on, requires_grad=True)
    result = minimize(method, [w], lambda: F.poisson_nll_loss(feature * w, counts))
    assert result.converged, result.message
    assert w.item() == pytest.approx(1e-3, rel=1e-5)


@searching
@pytest.mark.slow
def test_single_iterations_far_past_convergence(method, on):
    problem = LeastSquares(**on)
    optimizer = method([problem.w], max_iter=1)
    closure = closure_for(optimizer, problem)
    for _ in range(300):
        optimizer.step(closure)
        if optimizer.result.converged:
            break
    problem.assert_solved()
    rest, closure.calls, steps = problem.w.clone(), 0, 2000 if str(method) == "LBFGS" else 20
    for _ in range(steps):
        optimizer.step(closure)
    assert optimizer.result.converged and closure.calls == steps
    assert torch.equal(problem.w, rest)


def _forgets_zero_grad(problem):
    loss = problem()
    loss.backward()
    return loss


def _in_chunks(problem):
    total = 0.0
    for part in range(3):
        loss = problem(rows=slice(part, None, 3)) / 3
        loss.backward()
        total += loss.item()
    return total


def _returns_detached(problem):
    loss = problem()
    torch.autograd.backward(loss) if MODES_SEE_THE_BACKWARD_FUNCTION else loss.backward()
    return loss.detach().reshape(1)


@every
@pytest.mark.parametrize(
    "style", [_forgets_zero_grad, _in_chunks, _returns_detached, LeastSquares.__call__]
)
def test_any_style_of_closure(method, on, style):
    problem, usual = LeastSquares(**on), LeastSquares(**on)
    optimizer, reference = method([problem.w], max_iter=1), method([usual.w], max_iter=1)
    for _ in range(2):
        reference.step(closure_for(reference, usual))
        with torch.no_grad():
            optimizer.step(lambda: style(problem))
    assert problem.w.all()
    problem.assert_solved(expected=usual.w.detach())


@every
def test_empty_groups_and_frozen_unused_and_empty_parameters(method, on):
    problem = LeastSquares(**on)
    frozen, unused, empty = (
        torch.ones(4, **on),
        *(torch.ones(size, **on, requires_grad=True) for size in (3, 0)),
    )
    groups = [{"params": []}, {"params": [frozen, unused]}, {"params": [empty, problem.w]}]
    assert minimize(method, groups, lambda: problem(problem.w * frozen)).converged
    problem.assert_solved()
    assert frozen.tolist() == [1] * 4 and unused.tolist() == [1] * 3


@every
def test_each_group_has_its_own_weight_decay(method, on):
    problem = LeastSquares(**on)
    first, second = (torch.zeros(2, **on, requires_grad=True) for _ in range(2))
    groups = [{"params": [first], "weight_decay": 0.0}, {"params": [second]}]
    result = minimize(method, groups, lambda: problem(torch.cat([first, second])), weight_decay=0.5)
    A, b = problem.A, problem.b
    ridge = torch.linalg.solve(
        A.T @ A / 12 + torch.tensor([0, 0, 0.5, 0.5], **on).diag(), A.T @ b / 12
    )
    problem.assert_solved(torch.cat([first, second]), ridge)
    assert result.loss == pytest.approx(
        (problem(ridge) + ridge[2:].square().sum() / 4).item(), rel=1e-5
    )


@every
@pytest.mark.parametrize("layout", ["transposed", "channels_last", "tied"])
def test_unusual_layouts(method, on, layout):
    problem, usual = LeastSquares(**on), LeastSquares(**on)
    if layout == "channels_last":
        w = nn.Parameter(torch.zeros(1, 2, 2, 1, **on).to(memory_format=torch.channels_last))
    else:
        w = nn.Parameter(
            torch.zeros(2, 2, **on).T if layout == "transposed" else torch.zeros(4, **on)
        )
    strides, model = w.stride(), nn.ParameterList([w, w] if layout == "tied" else [w])
    minimize(
        method, model.parameters(), lambda: problem(sum(model).flatten() / len(model)), max_iter=2
    )
    minimize(method, [usual.w], usual, max_iter=2)
    problem.assert_solved(w.flatten(), usual.w.detach())
    assert w.all() and w.stride() == strides


@every
def test_complex_parameters(method, on):
    A, b = (torch.complex(*torch.randn(2, 12, *shape, **on)) / math.sqrt(2) for shape in ([2], []))
    z = torch.zeros_like(b[:2], requires_grad=True)
    assert minimize(method, [z], lambda: ((A @ z - b).abs() ** 2).mean()).converged
    torch.testing.assert_close(z.detach(), torch.linalg.lstsq(A, b).solution, rtol=0, atol=2e-5)


@every
@pytest.mark.filterwarnings("ignore:Second derivatives from autograd")
def test_sparse_gradients(method, on):
    table, rows = (
        nn.Embedding(4, 2, sparse=True, **on),
        torch.tensor([0, 2, 2], device=on["device"]),
    )
    targets, before = torch.randn(3, 2, **on), table.weight.detach().clone()
    assert minimize(method, table.parameters(), lambda: F.mse_loss(table(rows), targets)).converged
    expected = torch.stack([targets[0], before[1], targets[1:].mean(0), before[3]])
    torch.testing.assert_close(table.weight.detach(), expected, rtol=0, atol=2e-5)


@every
def test_each_faulty_closure_has_its_own_error(method, on):
    w, other = (torch.ones(2, **on, requires_grad=True) for _ in range(2))
    for closure, error, words in [
        (lambda: w.sum().backward(), TypeError, "must return the loss"),
        (lambda: w * 2, ValueError, "must be a scalar"),
        (lambda: w.detach().sum(), ValueError, "not connected"),
        (lambda: other.sum(), ValueError, "not connected"),
    ]:
        for call in ("step", "minimize"):
            w.grad = None
            if error is TypeError and call == "step" and not method.searches:
                continue  # As in torch, their closure need return nothing.
            with pytest.raises(error, match=words):
                getattr(method([w]), call)(closure)
    with pytest.raises(TypeError, match="needs a closure"):
        method([w]).step() if method.searches else method([w]).minimize()
    assert w.tolist() == [1, 1]


@pytest.mark.parametrize("method", EVERY, ids=str)
def test_no_option_is_ignored(method):
    w, v = (torch.ones(2, requires_grad=True) for _ in range(2))
    refused = [{"l1": 1.0}] * (not method.l1) + [{"lower": 0.0}, {"upper": 2.0}] * (
        not method.bounds
    )
    for options in [*refused, {"max_iters": 3}, {"lr": -1.0}, {"weight_decay": -1.0}]:
        with pytest.raises(ValueError, match=next(iter(options))):
            method([w], **options)
        with pytest.raises(ValueError, match=next(iter(options))):
            method([{"params": [w], **options}])
    with pytest.raises(ValueError, match="must agree across groups"):
        method([{"params": [w], "max_iter": 7}, {"params": [v]}])


@searching
def test_data_of_another_precision_than_the_parameters(method, on):
    other = torch.float64 if on["dtype"] == torch.float32 else torch.float32
    t = torch.linspace(-1, 1, 9, dtype=other, device=on["device"])
    w = torch.zeros(2, **on, requires_grad=True)
    result = minimize(
        method, [w], lambda: (w[0] + w[1] * t - (2 - 3 * t) - t.flip(0).abs()).square().mean()
    )
    assert result.converged, result.message
    assert w.tolist() == pytest.approx([2 + 5 / 9, -3], rel=1e-3)
