import inspect

import pytest
import torch

import torchsecond as ts
from tests.problems import LeastSquares, SmallNet, closure_for, flat, minimize
from torchsecond.curvature.dense_updates import broyden_update, symmetric_rank_one_update
from torchsecond.curvature.limited_memory import LimitedMemory

pytestmark = pytest.mark.usefixtures("float64")


def test_lbfgs_takes_torchs_arguments_in_order():
    theirs = list(inspect.signature(torch.optim.LBFGS).parameters)
    assert list(inspect.signature(ts.LBFGS).parameters)[: len(theirs)] == theirs


def test_lbfgs_can_maximize():
    x = torch.zeros(1, requires_grad=True)
    optimizer = ts.LBFGS([x], maximize=True, weight_decay=2.0)
    assert optimizer.step(lambda: 5 - (x - 2).square().sum()) == 1
    assert [x.item(), x.grad.item(), optimizer.result.loss] == pytest.approx([1, 2, -3])


@pytest.mark.parametrize("history", [3, 100])
def test_lbfgs_with_fixed_steps_follows_torch(history):
    ends = []
    for kind in (ts.LBFGS, torch.optim.LBFGS):
        net = SmallNet()
        optimizer = kind(net.params, torch.tensor(0.2), 5, 100, 0, 0, history, None)
        losses = [optimizer.step(closure_for(optimizer, net)).item() for _ in range(3)]
        ends.append(torch.cat([flat(net.params), torch.tensor(losses)]))
    torch.testing.assert_close(*ends, rtol=1e-8, atol=0)


@pytest.mark.parametrize("size", [1.0, 1e-120, 1e120])
def test_the_compact_form_equals_the_bfgs_recursion(size):
    pairs, kept, root = LimitedMemory({}, 3), [], torch.randn(7, 7)
    for _ in range(8):
        s = torch.randn(7)
        y = size * (root @ root.T @ s + torch.rand(7) * s)
        kept = [*kept[-2:], (s, y / size)]
        pairs.update(s, y.clone(), size)
        inverse = torch.eye(7) * (s @ kept[-1][1]) / kept[-1][1].square().sum()
        for s, y in kept:
            left = torch.eye(7) - s.outer(y) / (s @ y)
            inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
        vector = torch.randn(7)
        torch.testing.assert_close(size * pairs.solve(vector), inverse @ vector)


@pytest.mark.parametrize("damping", [True, False])
def test_a_pair_with_negative_curvature_is_damped_or_skipped(damping):
    def second_step_meets_a_hump(x):
        return torch.where(x < 1.2, (x - 2) ** 2 / 2, 0.32 - 0.8 * (x - 1.2) - (x - 1.2) ** 2).sum()

    x = torch.zeros(1, requires_grad=True)
    options = {"line_search_fn": "armijo", "damping": damping}
    minimize(ts.LBFGS, [x], lambda: second_step_meets_a_hump(x), max_iter=3, **options)
    # From x = 2 with a slope of −2.4, by a curvature of 1 or of a fifth of that.
    assert x.item() == pytest.approx(2 + 2.4 / (0.2 if damping else 1))


@pytest.mark.parametrize("scaling", [None, "ssbfgs", "ssbroyden"])
@pytest.mark.parametrize("size", [1, 2, 6])
def test_dense_updates_meet_the_secant_equation_and_stay_positive(scaling, size):
    inverse = torch.eye(size)
    for _ in range(4):
        s = torch.randn(size)
        y = s * 10 ** torch.randn(size).clamp(-1, 1)
        broyden_update(inverse, s, y, (s @ torch.linalg.solve(inverse, s)).item(), scaling)
        torch.testing.assert_close(inverse @ y, s)
        assert torch.linalg.eigvalsh(inverse).min() > 0
    before = inverse.clone()
    broyden_update(inverse, s, -y, 1.0, scaling)
    assert torch.equal(inverse, before)


def test_sr1_recovers_an_indefinite_matrix_and_then_skips():
    matrix, truth = torch.eye(4), torch.tensor([3.0, -2, 0.5, 7]).diag()
    for s in torch.randn(6, 4):
        symmetric_rank_one_update(matrix, s, truth @ s)
    torch.testing.assert_close(matrix, truth)


@pytest.mark.parametrize(
    ("method", "instead"), [(ts.BFGS, "LBFGS"), (ts.SR1, "HessianFree"), (ts.Newton, "HessianFree")]
)
def test_dense_methods_refuse_past_the_memory_limit(method, instead):
    with pytest.raises(ValueError, match=instead):
        method([torch.zeros(10**6, requires_grad=True)])
    problem = LeastSquares()
    with pytest.raises(ValueError, match="memory_limit=127"):
        method([problem.w], memory_limit=127)
    assert minimize(method, [problem.w], problem, memory_limit=128).converged


@pytest.mark.parametrize("scaling", ["ssbfgs", "ssbroyden"])
def test_self_scaled_bfgs_checks_c1_against_its_own_default_c2(scaling):
    problem = LeastSquares()
    ts.BFGS([problem.w], scaling=scaling, c1=0.8).step(problem)
    assert problem.w.any()
    with pytest.raises(ValueError, match=r"c1=0\.95 and c2=0\.9\."):
        ts.BFGS([problem.w], scaling=scaling, c1=0.95)
    with pytest.raises(ValueError, match=r"c1=0\.8 and c2=0\.7\."):
        ts.BFGS([problem.w], c1=0.8)
