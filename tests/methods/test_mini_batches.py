"""Levenberg-Marquardt with one step for each mini-batch."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsecond as ts
from tests.problems import LeastSquares, SmallNet, flat
from torchsecond.curvature.gauss_newton import GaussNewtonMatrix

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchsecond")


class Stream:
    """A net that learns smooth functions of five inputs from 2,000 rows."""

    def __init__(self, outputs=1, dtype=torch.float32, dropout=0.0, classes=False):
        torch.manual_seed(1)
        layers = (
            nn.Linear(5, 24),
            nn.Tanh(),
            nn.Dropout(dropout),
            nn.Linear(24, 24),
            nn.Tanh(),
            nn.Linear(24, outputs),
        )
        self.model = nn.Sequential(*layers).to(dtype)
        self.x = (2 * torch.rand(2000, 5) - 1).to(dtype)
        self.y = (self.x @ torch.randn(5, outputs).to(dtype)).sin() * self.x[:, :1].cos()
        self.y = self.y.argmax(1) if classes else self.y
        self.criterion = F.cross_entropy if classes else F.mse_loss
        self.params = list(self.model.parameters())

    def loss(self, rows=slice(None)):
        return self.criterion(self.model(self.x[rows]), self.y[rows])

    def closures(self, count, size=64, seed=0):
        generator = torch.Generator().manual_seed(seed)
        for _ in range(count):
            rows = torch.randperm(len(self.x), generator=generator)[:size]
            yield lambda rows=rows: self.loss(rows)

    def train(self, count, size=64, **options):
        optimizer = ts.LevenbergMarquardt(self.params, **options)
        for closure in self.closures(count, size):
            optimizer.step(closure)
        return optimizer


def remembered(optimizer):
    return optimizer.state["torchsecond"]["curvature"]


def jacobian(function, params):
    values = function().flatten()
    return torch.stack(
        [flat(torch.autograd.grad(value, params, retain_graph=True)) for value in values]
    )


@pytest.mark.parametrize("decay", [0.0, 0.01])
@pytest.mark.parametrize("size", [8, 1000])
def test_the_step_solves_the_damped_problem_about_the_last_velocity(decay, size):
    stream = Stream(dtype=torch.float64)
    optimizer = stream.train(3, size, momentum=0.7, lr=0.4, weight_decay=decay)
    x, damping, last = (
        flat(stream.params),
        max(remembered(optimizer)["damping"], remembered(optimizer)["noise_damping"]),
        remembered(optimizer)["last_move"],
    )
    J = jacobian(lambda: stream.model(stream.x[:size]), stream.params) * (2 / size) ** 0.5
    gradient = flat(torch.autograd.grad(stream.loss(slice(size)), stream.params))
    optimizer.step(lambda: stream.loss(slice(size)))
    gradient += (1 - remembered(optimizer)["mean_leverage"]) * decay * x
    system = J.T @ J + (damping + decay) * torch.eye(len(x), dtype=x.dtype)
    velocity = torch.linalg.solve(system, damping * 0.7 * last / 0.1 - gradient)
    torch.testing.assert_close(flat(stream.params), x + 0.1 * velocity)


def test_weight_decay_leads_near_the_minimum_of_the_penalised_loss():
    """The model is linear, so that minimum is the ridge estimate.

    It has more parameters than a batch has rows. If each step used the penalty's whole gradient,
    the weights would end at a third of that estimate's size.
    """
    X = torch.randn(3000, 100, dtype=torch.float64) * torch.logspace(0, -2, 100)
    y, w = X.sum(1), torch.zeros(100, dtype=torch.float64, requires_grad=True)
    optimizer = ts.LevenbergMarquardt([w], damping="identity", weight_decay=1e-3, average=True)
    for rows in torch.randint(3000, (400, 16)):
        optimizer.step(lambda rows=rows: F.mse_loss(X[rows] @ w, y[rows]))
    ridge = torch.linalg.solve(X.T @ X / 1500 + 1e-3 * torch.eye(100), X.T @ y / 1500)
    assert optimizer.averaged_parameters()[0].norm().item() == pytest.approx(
        ridge.norm().item(), rel=0.15
    )


def convolutional():
    return nn.Sequential(
        nn.Unflatten(1, (1, 4, 4)), nn.Conv2d(1, 3, 3), nn.Tanh(), nn.Flatten(), nn.Linear(12, 5)
    )


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "build", [lambda: nn.Sequential(nn.Linear(16, 4), nn.Tanh(), nn.Linear(4, 5)), convolutional]
)
@pytest.mark.parametrize("kind", ["squares", "classes", "confident classes"])
def test_a_merged_row_is_a_samples_gradient_over_the_length_of_its_residuals(build, kind):
    model, x, labels = build(), torch.randn(14, 16), torch.arange(14) % 5
    params, sharpness = list(model.parameters()), 20 if "confident" in kind else 1

    def by_sample():
        if kind == "squares":
            return (model(x) - 1).square().sum(1)
        return F.cross_entropy(sharpness * model(x), labels, reduction="none")

    with ts.GaussNewton(params)._running(lambda: by_sample().sum(), None) as loop:
        matrix = GaussNewtonMatrix(loop.objective, loop.objective.start(), 2**30, merge_above=0)
    lengths = (2 * by_sample()).detach().sqrt()
    if kind != "squares":
        # The slope in the logits is p − y, and Böhning's bound on the curvature is 1/2.
        errors = (sharpness * model(x)).detach().softmax(1) - F.one_hot(labels)
        lengths = errors.norm(dim=1) * 2**0.5
    assert matrix.path == "layers" and not matrix.model.has_remainder
    torch.testing.assert_close(matrix.model.residual, lengths)
    torch.testing.assert_close(
        torch.cat([*matrix.model.jacobian.blocks()]), jacobian(by_sample, params) / lengths[:, None]
    )


def test_a_class_that_is_thought_impossible_still_gives_the_gradient():
    layer, x = nn.Linear(3, 4), 1e4 * torch.randn(9, 3)
    with ts.GaussNewton(layer.parameters())._running(
        lambda: F.cross_entropy(layer(x), x.argmax(1)), None
    ) as loop:
        model = GaussNewtonMatrix(
            loop.objective, loop.objective.start(), 2**30, merge_above=0
        ).model
    torch.testing.assert_close(
        model.transposed_product(model.residual), model.gradient, rtol=1e-4, atol=1e-4
    )


def test_momentum_is_chosen_and_ends_far_lower():
    losses = []
    for options in ({}, {"momentum": 0}):
        stream = Stream()
        stream.train(300, **options)
        losses.append(stream.loss().item())
    assert losses[0] < losses[1] / 2


@pytest.mark.parametrize(
    ("options", "build"),
    [
        ({}, {}),
        ({}, {"outputs": 6}),
        ({}, {"outputs": 4, "classes": True}),
        ({}, {"dtype": torch.float64}),
        ({}, {"dropout": 0.05}),
        ({"weight_decay": 1e-4}, {}),
        ({"lower": -0.4, "upper": 0.4}, {}),
        ({"damping": "diagonal"}, {}),
        ({"memory_limit": 0}, {}),
        ({"max_eval": 2}, {}),
    ],
    ids=str,
)
def test_batches_of_any_size_train_and_no_step_raises_its_own_loss(options, build):
    stream = Stream(**build)
    optimizer, first = (
        ts.LevenbergMarquardt(stream.params, momentum=0.9, **options),
        stream.loss().item(),
    )
    for epoch in range(2):
        for size in [64] * 25 + [7, 1]:
            optimizer.step(
                next(stream.closures(1, size, seed=torch.randint(10**6, ()).item() + epoch))
            )
            assert optimizer.result.loss <= optimizer.result.history[0].loss
            assert flat(stream.params).abs().max() <= options.get("upper", 1e3)
    stream.model.eval()
    assert stream.loss() < first / 2 and remembered(optimizer)["batches"] > 50


def test_a_short_batch_adds_less_noise_than_a_full_one():
    stream = Stream(outputs=4, classes=True)
    optimizer = stream.train(40, momentum=0.9)
    saved = copy.deepcopy((optimizer.state_dict(), stream.model.state_dict()))

    def spread_of_ends(size):
        ends = []
        for closure in stream.closures(30, size, seed=1):
            optimizer.load_state_dict(saved[0])
            stream.model.load_state_dict(saved[1])
            optimizer.step(closure)
            ends.append(flat(stream.params))
        return torch.stack(ends).var(0).sum()

    assert spread_of_ends(7) < spread_of_ends(64)


def test_a_scheduler_shortens_the_steps_and_the_damping_does_not_undo_that():
    stream, lengths = Stream(), []
    optimizer = stream.train(150)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 60)
    for closure in stream.closures(60, seed=1):
        optimizer.step(closure)
        scheduler.step()
        lengths.append(optimizer.result.history[-1].step_length)
    assert sum(lengths[-6:]) < sum(lengths[:6]) / 5


@pytest.mark.parametrize("build", [{}, {"outputs": 4, "classes": True, "dropout": 0.1}], ids=str)
@pytest.mark.parametrize("before", [1, 2, 30])
def test_a_checkpoint_resumes_bit_for_bit(build, before):
    stream, file = Stream(**build), io.BytesIO()
    optimizer = stream.train(before, average=True)
    twin = copy.deepcopy(stream)
    torch.save(optimizer.state_dict(), file)
    resumed = ts.LevenbergMarquardt(twin.params)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for each, method in ((stream, optimizer), (twin, resumed)):
        torch.manual_seed(5)
        for closure in each.closures(12, seed=2):
            method.step(closure)
    assert torch.equal(flat(stream.params), flat(twin.params))
    assert torch.equal(flat(optimizer.averaged_parameters()), flat(resumed.averaged_parameters()))


def test_the_average_is_a_mean_of_recent_iterates_and_leaves_them_alone():
    stream, twin = Stream(), Stream()
    stream.params[0].requires_grad_(False)
    twin.params[0].requires_grad_(False)
    optimizer, expected = ts.LevenbergMarquardt(stream.params, average=True), flat(stream.params)
    assert torch.equal(flat(optimizer.averaged_parameters()), expected)
    for count, closure in enumerate(stream.closures(60)):
        optimizer.step(closure)
        expected = expected.lerp(flat(stream.params), 20 / (count + 20))
    averages = optimizer.averaged_parameters()
    assert [average.shape for average in averages] == [tensor.shape for tensor in stream.params]
    torch.testing.assert_close(flat(averages), expected)
    averages[-1].zero_()
    assert optimizer.averaged_parameters()[-1].all()
    with pytest.raises(ValueError, match="average=True"):
        twin.train(60).averaged_parameters()
    assert torch.equal(flat(stream.params), flat(twin.params))


def test_a_fixed_objective_takes_no_momentum():
    ends = []
    for momentum in (None, 0, 0.9):
        net = SmallNet()
        optimizer = ts.LevenbergMarquardt(net.params, momentum=momentum)
        for _ in range(8):
            optimizer.step(net)
        ends.append(flat(net.params))
    assert torch.equal(ends[0], ends[1]) and torch.equal(ends[0], ends[2])


def test_a_small_model_that_each_batch_determines_takes_no_momentum():
    ends = []
    for momentum in (None, 0):
        problem = LeastSquares(rows=96)
        optimizer = ts.LevenbergMarquardt([problem.w], momentum=momentum)
        for batch in range(8):
            optimizer.step(lambda problem=problem, batch=batch: problem(rows=slice(batch, None, 8)))
        ends.append(problem.w)
    assert torch.equal(*ends)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("change", ["weights", "points"])
def test_an_objective_that_changes_a_little_keeps_its_accuracy(change):
    errors = []
    for momentum in (None, 0):
        torch.manual_seed(0)
        net = nn.Sequential(
            nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)
        )
        optimizer, grid = (
            ts.LevenbergMarquardt(net.parameters(), momentum=momentum),
            torch.linspace(0, 1, 100)[:, None],
        )
        for step in range(70):
            x = (grid.clone() if change == "weights" else torch.rand(100, 1)).requires_grad_()

            def loss(net=net, x=x, weight=2 + torch.tensor(step).sin()):  # noqa: B008
                (slope,) = torch.autograd.grad(net(x).sum(), x, create_graph=True)
                return (slope - 3 * (3 * x).cos()).square().mean() + weight * net(
                    torch.zeros(1, 1)
                ).square().sum()

            optimizer.step(loss)
        errors.append((net(grid) - (3 * grid).sin()).abs().max().item())
    assert errors[0] < 10 * errors[1] < 1e-3


def test_a_full_batch_after_a_stream_converges():
    stream = Stream(dtype=torch.float64)
    optimizer = stream.train(40)
    assert optimizer.minimize(lambda: stream.loss(slice(50)), max_iter=60).loss < 1e-20


def test_a_batch_that_cannot_be_improved_is_reported_and_passed_over():
    stream = Stream()
    optimizer = stream.train(30, momentum=0.9)
    x, damping = flat(stream.params), remembered(optimizer)["damping"]
    optimizer.step(
        lambda: stream.loss(slice(9)) * (1 if torch.equal(flat(stream.params), x) else torch.nan)
    )
    assert optimizer.result.status is ts.Status.STALLED and "next batch" in optimizer.result.message
    assert torch.equal(flat(stream.params), x) and remembered(optimizer)["damping"] <= 2 * damping
    optimizer.step(next(stream.closures(1, seed=3)))
    assert optimizer.result.iterations == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"momentum": 1.0}, r"in \[0, 1\)"),
        ({"momentum": 0.9, "max_iter": 3}, "max_iter=1"),
        ({"momentum": 0.9, "geodesic": True}, "geodesic=None"),
        ({"average": "yes"}, "average must be"),
    ],
)
def test_options_that_cannot_be_honoured(options, words):
    with pytest.raises(ValueError, match=words):
        ts.LevenbergMarquardt([torch.zeros(1, requires_grad=True)], **options)


def test_geodesic_steps_never_merge_outputs():
    """They rule out momentum, so a large first step has no stream to prepare for."""
    x, y = torch.randn(700, 3), torch.randn(700, 3)

    def after_one_step(**options):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(3, 300), nn.Tanh(), nn.Linear(300, 3))
        optimizer = ts.LevenbergMarquardt(net.parameters(), geodesic=True, **options)
        optimizer.step(lambda: (net(x) - y).square().mean())
        return optimizer.result.loss

    assert after_one_step() == after_one_step(momentum=0)
