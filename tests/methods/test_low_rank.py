"""Approximate solves of the damped system, against dense ones with `torch.func`'s Jacobian."""

import io
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsecond as ts
from tests.dispatch import Dispatched
from tests.problems import WideNet, flat, low_rank_searches
from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.low_rank import LowRankSystem
from torchsecond.curvature.systems.normal import NormalSystem
from torchsecond.curvature.systems.state import SolverState
from torchsecond.jacobian.compression import CompressedJacobian
from torchsecond.linalg.householder import GrowingBasis

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def eager(monkeypatch):
    """Always try the low-rank system. On problems this small, its overhead would rule it out."""
    monkeypatch.setattr(
        "torchsecond.curvature.systems.costs.is_low_rank_worth_trying", lambda *_: True
    )


def matrix_of(params, loss, memory_limit=2**30, **options):
    with ts.LevenbergMarquardt(params, **options)._running(loss, None) as loop:
        return GaussNewtonMatrix(
            loop.objective, loop.objective.start(), memory_limit, state=SolverState()
        )


def dense_matrix(net, loss_of_outputs):
    """The Gauss-Newton matrix, from torch's Jacobian of the net and Hessian of the loss."""
    names, weights = zip(
        *((name, tensor.detach()) for name, tensor in net.model.named_parameters())
    )

    def outputs(*weights):
        return torch.func.functional_call(net.model, dict(zip(names, weights)), net.x)

    blocks = torch.func.jacfwd(outputs, tuple(range(len(weights))))(*weights)
    z = outputs(*weights)
    columns = torch.cat([block.reshape(*z.shape, -1) for block in blocks], -1).movedim(-1, 0)
    _, hessian_times = torch.func.vjp(torch.func.grad(loss_of_outputs), z)
    (bent,) = torch.vmap(hessian_times)(columns)
    return columns.flatten(1) @ bent.flatten(1).T


def assert_nearly_minimises(step, gradient, damped):
    """The step leaves at most 2% of what the exact one takes off the model."""
    best = gradient @ torch.linalg.solve(damped, gradient) / 2
    gained = -gradient @ step - step @ damped @ step / 2
    assert 0.98 * best <= gained <= (1 + 1e-6) * best


class Slope(nn.Module):
    """Its weight is a function of its parameter, so J has dense columns beside layer factors."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.eye(2))

    def forward(self, x):
        return x @ self.weight.sinh()


LOSSES = {
    "squares": lambda z, y: F.mse_loss(z, y),
    "cross entropy": lambda z, y: F.cross_entropy(z, y.argmax(1)),
    "log cosh": lambda z, y: (z - y).cosh().log().mean(),
}


@pytest.mark.parametrize("share", [1e-3, 1e-7, 1e-12])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("first_layer", [nn.Identity, Slope])
def test_the_step_is_nearly_the_dense_one(eager, monkeypatch, share, loss, first_layer):
    monkeypatch.setattr("torchsecond.curvature.systems.low_rank.affordable_rank", lambda *_: 10**6)
    net = WideNet(width=20, rows=300, outputs=2)
    net.model.insert(0, first_layer())
    matrix = matrix_of(list(net.model.parameters()), lambda: LOSSES[loss](net.model(net.x), net.y))
    truth = dense_matrix(net, lambda z: LOSSES[loss](z, net.y))
    damping = torch.full_like(matrix.point.x, share * float(truth.trace()))
    step = matrix.solver(damping)()
    assert isinstance(matrix._system, LowRankSystem) and not matrix._system._has_handed_over
    assert_nearly_minimises(step, matrix.point.gradient, truth + damping.diag())


def test_the_step_honours_uneven_damping_fixed_coordinates_and_penalties(eager):
    net = WideNet(width=24, rows=2000)
    matrix = matrix_of(
        net.params, lambda: net() + 1e-4 * net.params[2].square().sum(), weight_decay=1e-5
    )
    truth = dense_matrix(net, lambda z: F.mse_loss(z, net.y))
    penalty = (
        flat(
            [
                torch.full_like(tensor, 2e-4 * (index == 2))
                for index, tensor in enumerate(net.params)
            ]
        )
        + 1e-5
    )
    damping = 1e-5 * (1 + 9 * torch.rand_like(penalty))
    free = torch.rand_like(penalty) > 0.2
    step = matrix.solver(damping, free)()
    assert not matrix._system._has_handed_over and not step[~free].any()
    damped = (truth + (damping + penalty).diag())[free][:, free]
    assert_nearly_minimises(step[free], matrix.point.gradient[free], damped)


@pytest.mark.parametrize("share", [1e-3, 1e-5])
def test_a_kernel_in_float32_gives_the_float64_step(share):
    net = WideNet(width=24, rows=600)
    matrix = matrix_of(net.params, net)
    truth = dense_matrix(net, lambda z: F.mse_loss(z, net.y))
    damping = torch.full_like(matrix.point.x, share * float(truth.trace()))
    step = matrix.solver(damping)()
    expected = -torch.linalg.solve(truth + damping.diag(), matrix.point.gradient)
    assert matrix._system._kernel.upper.dtype is torch.float32
    assert (step - expected).norm() <= 1e-12 / share**1.5 * expected.norm()


@pytest.mark.parametrize(
    "unit_of_residuals, unit_of_weights", [(1.0, 1.0), (1e-24, 1.0), (1e-50, 1e-50), (1e50, 1e50)]
)
def test_a_rough_step_does_not_depend_on_the_units(unit_of_residuals, unit_of_weights):
    X, y, w = torch.randn(500, 400), torch.randn(500), torch.zeros(400, requires_grad=True)
    matrix = matrix_of(
        [w], lambda: (unit_of_residuals * (X @ (w / unit_of_weights) - y)).square().sum() / 2
    )
    damping = torch.full((400,), 10 * (unit_of_residuals / unit_of_weights) ** 2)
    step = NormalSystem(matrix.model).factor(damping, None, rough=True)()
    expected = torch.linalg.solve(X.T @ X + 10 * torch.eye(400), X.T @ y)
    assert (step / unit_of_weights - expected).norm() <= 1e-2 * expected.norm()


def test_a_wide_net_takes_low_rank_steps_unasked_and_leaves_the_random_stream_alone():
    net = WideNet(width=48, rows=3000)
    optimizer = ts.LevenbergMarquardt(net.params)
    stream = torch.get_rng_state()
    result = optimizer.minimize(net, max_iter=25)
    assert (
        low_rank_searches(optimizer) >= 25 and result.loss < 1e-8 and result.curvature == "layers"
    )
    assert torch.equal(stream, torch.get_rng_state())


def test_a_problem_of_full_rank_is_seldom_searched(eager):
    X, w = torch.randn(900, 400), torch.zeros(400, requires_grad=True)
    y = torch.bernoulli((X[:, 0] - X[:, 1]).sigmoid())
    optimizer = ts.LevenbergMarquardt([w], weight_decay=1.0)
    result = optimizer.minimize(
        lambda: F.binary_cross_entropy_with_logits(X @ w, y, reduction="sum")
    )
    assert result.converged and (X.T @ ((X @ w).sigmoid() - y) + w).abs().max() < 1e-6
    assert 1 <= low_rank_searches(optimizer) <= 2 < result.iterations


def test_convergence_and_the_covariance_do_not_overlook_weak_directions(eager):
    """Twelve directions are strong. The rest are 1e-5 as strong, and below the first damping."""
    rows, columns = 1500, 300
    strengths = torch.where(torch.arange(columns) < 12, 1, 1e-5)
    X = torch.randn(rows, columns) * strengths @ torch.linalg.qr(torch.randn(columns, columns)).Q
    y = X @ torch.randn(columns) + 1e-6 * torch.randn(rows)
    w = torch.zeros(columns, requires_grad=True)
    optimizer = ts.LevenbergMarquardt([w])

    def loss():
        return (X @ w - y).square().sum()

    assert optimizer.minimize(loss).converged and low_rank_searches(optimizer) > 1
    torch.testing.assert_close(w.detach(), torch.linalg.lstsq(X, y).solution, rtol=0, atol=1e-6)
    inverse = torch.linalg.pinv(X)
    expected = inverse @ inverse.T * loss().item() / (rows - columns)
    torch.testing.assert_close(
        optimizer.covariance(loss), expected, rtol=0, atol=1e-5 * float(expected.max())
    )


def test_bounds_hold(eager):
    net = WideNet(width=24, rows=1500)
    optimizer = ts.LevenbergMarquardt(net.params, lower=-0.5, upper=0.5)
    history = optimizer.minimize(net, max_iter=15).history
    assert low_rank_searches(optimizer) >= 15 and flat(net.params).abs().max() == 0.5
    assert history[-1].loss < history[0].loss / 10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_checkpoint_resumes_bit_for_bit(eager, dtype):
    net, twin = WideNet(24, 1500, dtype=dtype), WideNet(24, 1500, dtype=dtype)
    optimizer, resumed = ts.LevenbergMarquardt(net.params), ts.LevenbergMarquardt(twin.params)
    optimizer.minimize(net, max_iter=6)
    torch.save([net.model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    twin.model.load_state_dict(weights)
    resumed.load_state_dict(state)
    optimizer.minimize(net, max_iter=6)
    resumed.minimize(twin, max_iter=6)
    assert low_rank_searches(resumed) >= 12 and torch.equal(flat(net.params), flat(twin.params))


def test_float32_needs_no_float64_and_every_operation_has_a_cuda_kernel(eager):
    torch.set_default_dtype(torch.float32)
    net = WideNet(24, 1500, dtype=torch.float32)
    optimizer = ts.LevenbergMarquardt(net.params)
    with Dispatched() as log:
        result = optimizer.minimize(net, max_iter=20)
    assert low_rank_searches(optimizer) >= 15 and result.loss < 1e-5
    assert not log.in_float64 and not log.without_cuda_kernel()


def test_it_works_within_a_memory_limit_that_no_dense_system_fits():
    net = WideNet(width=48, rows=2000)
    limit = 2**23
    assert len(net.x) ** 2 * 8 > 3 * limit
    optimizer = ts.LevenbergMarquardt(net.params, memory_limit=limit)
    with Dispatched() as log:
        result = optimizer.minimize(net, max_iter=12)
    assert result.curvature == "layers" and result.loss < 1e-4 and log.largest_bytes <= limit


@pytest.mark.parametrize("method", [ts.GaussNewton, ts.FisherScoring])
def test_undamped_methods_use_it_once_they_need_damping(eager, method):
    net = WideNet(width=24, rows=1500)
    optimizer = method(net.params)
    result = optimizer.minimize(net, max_iter=20)
    assert low_rank_searches(optimizer) > 0 and result.loss < result.history[0].loss / 100


def test_compression_restricts_the_jacobian_and_loses_little_of_it():
    net = WideNet(width=32, rows=200)
    matrix = matrix_of(net.params, net)
    stored = matrix.model.jacobian
    dense = torch.cat(list(stored.blocks()))
    tolerance = 1e-6 * float(dense.square().sum())
    scale = torch.ones_like(matrix.point.x)
    compressed = CompressedJacobian(stored, scale, tolerance, torch.float64, matrix.objective.ranks)
    rows, vector = compressed.select(torch.arange(200)), torch.randn(compressed.size)
    assert (
        compressed.size < len(scale) * 0.8
        and dense.square().sum() - rows.square().sum() <= tolerance
    )
    torch.testing.assert_close(rows @ vector, dense @ compressed.expand(vector))
    torch.testing.assert_close(compressed.compress(compressed.expand(vector)), vector)


def test_a_growing_basis_stays_orthonormal_for_dependent_vectors():
    vectors = torch.randn(12, 3) @ torch.randn(3, 30)
    basis = GrowingBasis(vectors[0])
    for block in vectors.split(4):
        basis.extend(basis.remainders(block))
    rows = basis.vectors()
    torch.testing.assert_close(rows @ rows.T, torch.eye(12))
    torch.testing.assert_close(vectors @ rows.T @ rows, vectors)
    other = torch.randn(1, 30)
    assert math.isclose(basis.remainders(other).norm(), (other - other @ rows.T @ rows).norm())
