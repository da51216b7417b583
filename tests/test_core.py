"""Results, statuses, checkpoints and the two diagnostic tools."""

import pytest
import torch

import torchsecond as ts
from tests.problems import LeastSquares, SmallNet, closure_for, minimize, rosenbrock

pytestmark = pytest.mark.usefixtures("float64")


def test_the_history_prints_as_a_table_and_the_bar_counts(capsys):
    net = SmallNet()
    result = ts.LBFGS(net.params).minimize(net, max_iter=3, progress=True)
    header, *rows = str(result.history).splitlines()
    assert header.split()[:2] == ["iteration", "evaluations"]
    assert [float(row.split()[3]) for row in rows] == pytest.approx(
        [record.loss for record in result.history]
    )
    assert len(rows) == 4 and "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(("scale", "what"), [(1e-3, "loss"), (1e12, "parameters")])
def test_stopping_on_change(scale, what):
    problem = LeastSquares()
    iterates = [problem.w.detach().clone()]
    optimizer = ts.GradientDescent([problem.w], tolerance_change=1e-5)
    result = optimizer.minimize(
        lambda: scale * problem(), callback=lambda _: iterates.append(problem.w.detach().clone())
    )
    assert result.converged and f"the {what} changed by" in result.message

    changes = {
        "loss": torch.tensor([record.loss for record in result.history]).diff().abs(),
        "parameters": torch.stack(iterates).diff(dim=0).abs().amax(1),
    }
    assert changes[what][-1] < 1e-5
    assert all((change[:-1] >= 1e-5).all() for change in changes.values())


@pytest.mark.parametrize(
    "method", [ts.GradientDescent, ts.LBFGS, ts.BFGS, ts.NonlinearCG, ts.SR1, ts.BarzilaiBorwein]
)
def test_a_wrong_gradient_is_not_called_convergence(method):
    x = torch.tensor([3.0, 4.0], requires_grad=True)

    def closure():
        x.grad = -2 * x.detach()
        return x.detach().square().sum()

    result = method([x]).minimize(closure)
    assert result.status is ts.Status.SEARCH_FAILED and "check_gradient" in result.message
    assert result.loss <= 25 * (1 + 1e-12)


@pytest.mark.parametrize(
    "method", [ts.GradientDescent, ts.LBFGS, ts.BFGS, ts.NonlinearCG, ts.SR1, ts.Newton]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_kink_short_of_the_minimum_is_not_called_convergence(method, dtype):
    x = torch.tensor([3.0, 4.5], dtype=dtype, requires_grad=True)
    result = minimize(
        method, [x], lambda: 30 * (x[0] - x[1]).abs() + (x.sum() - 2) ** 2 / 10, max_iter=300
    )
    # Whether a method lands exactly on the kink, and can slide along it, is up to rounding.
    if result.converged:
        assert x.tolist() == pytest.approx([1, 1], abs=1e-4), result.message
    else:
        assert result.status is ts.Status.SEARCH_FAILED and "kink" in result.message
        assert x[0].item() == pytest.approx(x[1].item(), abs=1e-4)
        assert result.loss < result.history[0].loss / 10


def test_a_closure_with_its_own_randomness_is_named():
    problem, generator = LeastSquares(), torch.Generator()
    result = minimize(
        ts.LBFGS, [problem.w], lambda: problem(rows=torch.randint(24, (6,), generator=generator))
    )
    assert result.status is ts.Status.SEARCH_FAILED and "at the same point" in result.message


@pytest.mark.parametrize(
    "method", [ts.LBFGS, ts.Newton, ts.LevenbergMarquardt, ts.HessianFree, ts.BFGS]
)
def test_a_singular_minimum_at_zero_ends_the_run(method):
    x = torch.tensor([3.0, -1.0], requires_grad=True)
    result = minimize(
        method, [x], lambda: (x[0] + x[1]) ** 2 + ((x[0] - x[1]) ** 2) ** 2, max_iter=1000
    )
    assert result.converged, result.message
    assert x.abs().max() < 1e-6


@pytest.mark.parametrize("method", [ts.LBFGS, ts.Newton, ts.BFGS, ts.FisherScoring])
def test_a_loss_that_only_tends_to_zero_ends_the_run(method):
    X, w = torch.randn(20, 2).float(), torch.zeros(2, dtype=torch.float32, requires_grad=True)
    result = minimize(method, [w], lambda: ts.losses.logistic(X @ w, X[:, 0] > 0), max_iter=3000)
    assert result.converged and "about to underflow" in result.message
    assert result.loss < 1e-15 and w.isfinite().all()
    assert torch.equal(X @ w > 0, X[:, 0] > 0)


def test_a_checkpoint_of_something_else_is_refused():
    net = SmallNet()
    optimizer = ts.LBFGS(net.params)
    optimizer.step(closure_for(optimizer, net))
    saved = optimizer.state_dict()
    assert saved["state"]["torchsecond"]["format"] == 3
    for other, state, words in [
        (ts.BFGS(net.params), saved, "saved by LBFGS"),
        (ts.LBFGS(net.params[1:]), saved, "sizes"),
        (optimizer, torch.optim.LBFGS(net.params).state_dict(), "not saved by torchsecond"),
        (optimizer, saved | {"state": {"torchsecond": {"format": 99}}}, "Upgrade"),
    ]:
        with pytest.raises(ValueError, match=words):
            other.load_state_dict(state)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [3, 300])
@pytest.mark.parametrize("error", [0.0, 0.05])
def test_check_gradient(dtype, size, error):
    x = torch.rand(size, dtype=dtype, requires_grad=True)
    before = x.clone()

    def by_hand():
        x.grad = x.detach().cos() * (1 + error)
        return x.sin().sum().item()

    assert ts.check_gradient(by_hand, [x]).passed == (not error)
    assert ts.check_gradient(lambda: rosenbrock(x), x)
    assert torch.equal(x, before) and x.grad is None


def test_plot_convergence(tmp_path):
    problem = LeastSquares()
    result = minimize(ts.LBFGS, [problem.w], problem)
    axes = ts.plot_convergence({"ours": result}, minimum=0.1, path=tmp_path / "plot.png")
    assert axes.lines[0].get_xydata().tolist() == [
        [row.evaluations, row.loss - 0.1] for row in result.history
    ]
    assert axes.get_yscale() == "log" and (tmp_path / "plot.png").read_bytes().startswith(
        b"\x89PNG"
    )


@pytest.mark.parametrize(
    "method", [ts.GradientDescent, ts.Nesterov, ts.BarzilaiBorwein, ts.NonlinearCG, ts.LBFGS]
)
def test_a_narrow_valley_in_float32_is_followed_to_its_minimum(method):
    feature = 3000 + 100 * torch.randn(50, dtype=torch.float32)
    counts = torch.poisson((feature / 1000).exp())
    w = feature.new_zeros(2).requires_grad_()
    result = method([w], max_eval=500).minimize(
        lambda: torch.nn.functional.poisson_nll_loss(w[0] * feature + w[1], counts)
    )

    # Newton's method in float64, on the standardised feature, for which there is no valley.
    design = torch.stack([(feature.double() - 3000) / 100, torch.ones(50)], 1)
    exact = torch.tensor([0.0, 3.0])
    for _ in range(10):
        means = (design @ exact).exp()
        exact += torch.linalg.solve(design.T * means @ design, design.T @ (counts - means))
    least = torch.nn.functional.poisson_nll_loss(design @ exact, counts.double()).item()

    assert result.converged, result.message
    assert result.loss == pytest.approx(least, rel=1e-6)
    assert w[0].item() == pytest.approx(exact[0].item() / 100, rel=1e-3)


@pytest.mark.parametrize("method", [ts.LBFGS, ts.Newton, ts.LevenbergMarquardt])
@pytest.mark.parametrize("calls_backward", [False, True])
def test_a_closure_may_run_another_optimizer(method, calls_backward):
    w = torch.zeros(1, requires_grad=True)

    def closure():
        inner = torch.zeros(1, requires_grad=True)
        method([inner]).minimize(lambda: (inner - 3).square().sum())
        loss = (w - inner.detach()).square().sum()
        if calls_backward:
            loss.backward()
            return loss.detach().numpy()
        return loss

    assert method([w]).minimize(closure).converged and w.item() == pytest.approx(3)


def test_a_gradient_of_zero_has_a_norm_without_a_minus_sign():
    w = torch.zeros(2, requires_grad=True)
    result = ts.LBFGS([w]).minimize(lambda: w.square().sum())
    assert str(result.grad_norm) == "0.0" and "norm 0.00e+00 is zero" in result.message


def test_restoring_one_point_after_another_leaves_its_own_gradient():
    x = torch.ones(2, requires_grad=True)
    with ts.LBFGS([x])._running(lambda: x.square().sum(), None) as loop:
        first = loop.objective.start()
        second = loop.objective.evaluate(3 * first.x)
        for point in (first, second):
            loop.objective.restore(point)
            assert torch.equal(x, point.x) and torch.equal(x.grad, 2 * point.x)
