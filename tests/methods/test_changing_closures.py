"""What is learnt of one call's graph must never be served to a graph that it does not fit."""

import random
from functools import partial

import pytest
import torch
import torch.nn.functional as F

import torchsecond as ts
from tests.problems import LeastSquares, gauss_newton_matrix
from torchsecond.curvature.gauss_newton import GaussNewtonMatrix

pytestmark = pytest.mark.usefixtures("float64")


def curve(p, x, first, second):
    return p[f"pair{first}"][0] + (p[f"pair{second}"][1] * x[:, 0]).sin()


def net(p, x, first, second):
    return F.linear(
        F.linear(x, p[f"weight{first}"], p[f"bias{first}"]).tanh(), p[f"weight{second}"]
    ).sum(1)


def wired_net(p, x, first, second):
    """The same operations in the same order, joined in four ways."""
    hidden = [F.linear(x, p["weight0"]).tanh(), F.linear(x, p["weight1"]).tanh()]
    return (hidden[0] * hidden[1] + hidden[first] - 2 * hidden[second])[:, 0]


def branching_net(p, x, first, second):
    hidden = F.linear(x, p[f"weight{first}"], p["bias0"]).relu()
    return torch.where(x[:, 0] > second - 0.5, hidden[:, 0], hidden[:, 1] * p["pair0"][0])


def lookup(p, x, first, second):
    return p[f"bias{first}"][x.argmax(1)] * p[f"bias{second}"][x.argmin(1)]


def arranged(model, x, order, p):
    return model(p, x)[order]


@pytest.mark.parametrize("seed", range(12))
def test_each_steps_jacobian_is_that_of_its_own_closure(seed):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    shapes = {"pair": (2,), "weight": (3, 3), "bias": (3,)}
    p = {
        f"{name}{k}": torch.randn(shape, requires_grad=True)
        for name, shape in shapes.items()
        for k in (0, 1)
    }
    optimizer = ts.LevenbergMarquardt(p.values())
    # Only two kinds of model, so that each recurs with some other change while what was learnt of
    # its graph is still cached.
    models = draw.sample([curve, net, wired_net, branching_net, lookup], 2)
    for _ in range(14):
        model = partial(draw.choice(models), first=draw.randrange(2), second=draw.randrange(2))
        rows = draw.choice([1, 24, 24, 24, 9])
        order = draw.choice(
            [torch.arange(rows), torch.randperm(rows), torch.randint(rows, (rows,))]
        )
        outputs = partial(arranged, model, torch.randn(rows, 3), order)

        def loss(outputs=outputs):
            return (outputs(p) - 1).square().sum() / 2

        with optimizer._running(loss, None) as loop:
            matrix = GaussNewtonMatrix(loop.objective, loop.objective.start(), 2**30)
            ours = torch.stack([matrix.product(unit) for unit in torch.eye(28)])
        J = torch.cat(
            [part.flatten(1) for part in torch.func.jacrev(outputs)(p).values()], 1
        ).detach()
        torch.testing.assert_close(ours, J.T @ J)
        optimizer.step(loss)


@pytest.mark.parametrize("method", [ts.LBFGS, ts.LevenbergMarquardt])
def test_the_precision_of_an_earlier_closure_does_not_bind_a_later_one(method):
    problem = LeastSquares(torch.float32)
    rough = torch.autocast("cpu")(
        lambda: (F.linear(problem.A, problem.w[None])[:, 0] - problem.b).square().mean()
    )
    optimizer = method([problem.w])
    assert "bfloat16" in optimizer.minimize(rough).message
    assert optimizer.minimize(problem).converged
    problem.assert_solved()
    assert "bfloat16" in optimizer.minimize(rough).message


SYMMETRIC = torch.tensor([[1.0, 2.0], [2.0, 3.0]])
EQUAL_BY_CHANCE = {
    "two parameters": lambda a, b: a * b,
    "a transpose": lambda a, b: a * a.T,
    "two entries": lambda a, b: a[0, 1] * a[1, 0],
    "a reversal": lambda a, b: a.flatten()[1:3] * a.flatten()[1:3].flip(0),
    "two functions": lambda a, b: (2 * a - SYMMETRIC) * (3 * a - 2 * SYMMETRIC),
    "a dot": lambda a, b: a[0] @ b[0],
    "a matrix product": lambda a, b: (a @ a).trace(),
}


@pytest.mark.parametrize("product", EQUAL_BY_CHANCE.values(), ids=EQUAL_BY_CHANCE)
def test_factors_that_are_equal_by_chance_make_no_square(product):
    a, b = (SYMMETRIC.clone().requires_grad_() for _ in range(2))
    with pytest.raises(ValueError, match=r"Gauss-Newton curvature needs|sum of squares"):
        ts.LevenbergMarquardt([a, b]).covariance(
            lambda: product(a, b).sum() + (a - 9).square().sum() + (b - 9).square().sum(),
            absolute_sigma=True,
        )


ZERO_WEIGHTS = {
    "number": lambda part: 0.0 * part,
    "tensor": lambda part: part * torch.zeros(()),
    "nested": lambda part: 0 * (2 * part + 1) / 3,
    "alpha": lambda part: torch.add(torch.zeros(()), part, alpha=0),
    "vector": lambda part: torch.stack([part, 2 * part]) @ torch.zeros(2),
}
UNFIT_PARTS = {
    "kink": lambda w: w.abs().sum(),
    "determinant": lambda w: (w.view(2, 2) + 9 * torch.eye(2)).logdet(),
    "linear": lambda w: w.sum(),
    "largest": lambda w: w.max(),
}


@pytest.mark.parametrize("weigh", ZERO_WEIGHTS.values(), ids=ZERO_WEIGHTS)
@pytest.mark.parametrize("part", UNFIT_PARTS.values(), ids=UNFIT_PARTS)
def test_a_part_with_no_weight_changes_nothing(weigh, part):
    problem = LeastSquares()
    optimizer = ts.LevenbergMarquardt([problem.w])
    assert optimizer.minimize(lambda: problem() + weigh(part(problem.w))).converged
    problem.assert_solved()
    covariance = optimizer.covariance(lambda: problem() + weigh(part(problem.w)))
    torch.testing.assert_close(covariance, optimizer.covariance(problem))


def test_one_zero_among_a_vector_of_weights_and_under_a_root():
    problem = LeastSquares()

    def loss(weights):
        return (
            (torch.stack([problem(), problem.w.abs().sum()]) * torch.tensor(weights)).sum().sqrt()
        )

    assert ts.LevenbergMarquardt([problem.w]).minimize(lambda: loss([1.0, 0.0])).converged
    problem.assert_solved()
    with pytest.raises(ValueError, match="abs"):
        gauss_newton_matrix([problem.w], lambda: loss([1.0, 1e-30]))


@pytest.mark.parametrize(
    "use", [lambda squares: squares[torch.arange(24) > 0], lambda squares: squares.cumsum(0)]
)
def test_a_part_that_also_counts_by_another_way_keeps_its_curvature(use):
    problem, products = LeastSquares(), []
    for extra in (lambda squares: 0.0 * squares.sum(), lambda squares: 0):

        def loss(extra=extra):
            squares = (problem.A @ problem.w - problem.b).square()
            return use(squares).sum() + extra(squares)

        products.append(gauss_newton_matrix([problem.w], loss).product(torch.ones(4)))
    assert products[0].all()
    torch.testing.assert_close(*products)


@pytest.mark.parametrize(
    "square",
    [
        lambda residuals: residuals() * residuals(),
        lambda residuals: residuals().view(4, 6) * residuals().view(6, 4).reshape(4, 6),
        lambda residuals: (r := residuals().view(4, 6))[:, None, :] @ r[:, :, None],
        lambda residuals: torch.einsum("i,i", residuals(), residuals()),
    ],
    ids=["computed twice", "by other views", "batched", "einsum"],
)
def test_factors_that_are_computed_alike_make_a_square(square):
    problem = LeastSquares()
    covariance = ts.LevenbergMarquardt([problem.w]).covariance(
        lambda: square(lambda: problem.A @ problem.w - problem.b).sum(), absolute_sigma=True
    )
    torch.testing.assert_close(covariance, (problem.A.T @ problem.A).inverse())
