"""Every public function and class gives the CPU's answer on a GPU.

One that has no use here fails the suite.
"""

import io
from functools import partial

import pytest
import torch
import torch.nn.functional as F

import torchsecond as ts
from tests.capabilities import EVERY
from tests.problems import LeastSquares, SmallNet, WideNet, flat, low_rank_searches

pytestmark = pytest.mark.usefixtures("float64")

USES = {}
"""By label: the public names that it covers, and a function from a device to its answers."""


def use_of(*names):
    def register(function):
        USES[function.__name__] = names, function
        return function

    return register


def few_steps(method, device):
    problem = LeastSquares(device=device)
    options = {"weight_decay": 0.01}
    if method.bounds:
        options["upper"] = torch.tensor([0.5, 9, 9, 9], device=device)
    if method.l1:
        options["l1"] = 0.01
    method([problem.w], **options).minimize(problem, max_iter=4)
    net = SmallNet(device=device)
    method(net.params).minimize(net, max_iter=2)
    return problem.w, *net.params


for each in EVERY:
    USES[str(each)] = [each.make.func.__name__], partial(few_steps, each)


def loss_and_fit(name, device):
    x = torch.randn(30, 2).to(device)
    is_positive = name in ("gamma", "inverse_gaussian")
    y = (0.5 + torch.rand(30) if is_positive else (torch.rand(30) < 0.5).double()).to(device)
    weight = torch.rand(30).to(device)
    options = {"family": "poisson"} if name == "glm" else {}
    w = torch.full((2,), 0.1, device=device, requires_grad=True)
    result = ts.FisherScoring([w]).minimize(
        lambda: getattr(ts.losses, name)(1 + x @ w, y, weight, **options), max_iter=3
    )
    return w, result.loss


for each in ts.losses.__all__:
    if each.islower():
        USES[f"losses.{each}"] = [each], partial(loss_and_fit, each)


@use_of("LevenbergMarquardt")
def low_rank_steps(device):
    net = WideNet(24, 300, device=device)
    optimizer = ts.LevenbergMarquardt(net.params)
    with pytest.MonkeyPatch.context() as patch:  # The problem is too small to be worth it.
        patch.setattr(
            "torchsecond.curvature.systems.costs.is_low_rank_worth_trying", lambda *_: True
        )
        result = optimizer.minimize(net, max_iter=4)
    assert low_rank_searches(optimizer) == 4
    return (result.loss,)


@use_of("LevenbergMarquardt")
def steps_without_room_for_the_jacobian(device):
    net = SmallNet(device=device)
    result = ts.LevenbergMarquardt(net.params, memory_limit=0).minimize(net, max_iter=3)
    assert result.curvature == "matrix-free"
    return net.params


@use_of("LevenbergMarquardt")
def steps_with_sparse_rows(device):
    heights = torch.zeros(40, device=device, requires_grad=True)
    first, second = torch.randint(40, (2, 200)).to(device)
    rises = torch.randn(200).to(device)
    optimizer = ts.LevenbergMarquardt([heights], memory_limit=20_000, weight_decay=0.1)
    result = optimizer.minimize(lambda: (heights[first] - heights[second] - rises).square().sum())
    assert result.curvature == "sparse" and result.converged
    return (heights,)


def mini_batch_steps(loss, options, device):
    net = WideNet(8, 160, outputs=3, device=device)
    optimizer = ts.LevenbergMarquardt(net.params, momentum=0.9, average=True, **options)
    for x, y in zip(net.x.split(18), net.y.split(18)):
        optimizer.step(partial(lambda x, y: loss(net.model(x), y), x, y))
    return *net.params, *optimizer.averaged_parameters()


for label, loss, options in [
    ("squares", F.mse_loss, {}),
    ("classes, decay", lambda z, y: F.cross_entropy(z, y.argmax(1)), {"weight_decay": 0.001}),
    ("log cosh, bounds", lambda z, y: (z - y).cosh().log().mean(), {"lower": -0.5}),
    ("a term switched off", lambda z, y: F.mse_loss(z, y) + 0 * F.l1_loss(z, y), {}),
    (
        "a negative weight",
        lambda z, y: (z - y).square().mean() - 0.01 * z.tanh().square().mean(),
        {},
    ),
]:
    USES[f"mini-batches: {label}"] = (
        ["LevenbergMarquardt"],
        partial(mini_batch_steps, loss, options),
    )


@use_of("LevenbergMarquardt")
def rows_that_change_their_order_between_steps(device):
    net = WideNet(6, 40, device=device)
    optimizer = ts.LevenbergMarquardt(net.params)
    picks = torch.randint(40, (30,))
    for step in range(5):
        rows = (picks if step < 3 else picks.flip(0)).to(device)
        optimizer.step(partial(lambda rows: (net.model(net.x) - net.y)[rows].square().sum(), rows))
    return net.params


@use_of("LevenbergMarquardt")
def covariance(device):
    problem = LeastSquares(device=device)
    return (ts.LevenbergMarquardt([problem.w]).covariance(problem),)


@use_of("LBFGS")
def checkpoint_from_the_host(device):
    problem = LeastSquares()
    optimizer = ts.LBFGS([problem.w])
    optimizer.minimize(problem, max_iter=2)
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    moved = LeastSquares(device=device)
    moved.w.data.copy_(problem.w)
    resumed = ts.LBFGS([moved.w])
    resumed.load_state_dict(torch.load(file))
    resumed.minimize(moved, max_iter=2)
    return (moved.w,)


@use_of("LBFGS", "SGD")
def options_as_tensors(device):
    def number(value):
        return torch.tensor(value, device=device)

    problem = LeastSquares(device=device)
    bounds = {"lower": [number(-9.0)], "upper": [number(0.5), number(9.0), 9.0, 9.0]}
    with pytest.raises(ValueError, match="lists 4 entries for 1 parameters"):
        ts.LBFGS([problem.w], **bounds)
    options = {
        "lr": number(1.0),
        "max_iter": number(3),
        "weight_decay": number(0.1),
        "tolerance_grad": number(1e-9),
    }
    ts.LBFGS([problem.w], lower=bounds["lower"], **options).step(problem)
    ts.SGD([problem.w], lr=number(0.1), momentum=number(0.5)).minimize(problem, max_iter=number(2))
    return (problem.w,)


@use_of("check_gradient")
def gradient_check(device):
    net = SmallNet(device=device)
    return (
        float(
            ts.check_gradient(net, net.params, tolerance=torch.tensor(1e-6, device=device)).passed
        ),
    )


@use_of("plot_convergence")
def plot(device):
    w = torch.zeros(2, device=device, requires_grad=True)
    result = ts.LBFGS([w]).minimize(lambda: (w - 1).cosh().sum(), max_iter=3)
    (line,) = ts.plot_convergence(result, minimum=torch.tensor(2.0, device=device)).lines
    return line.get_ydata().tolist()


def minima(method, batched, size, device):
    centres = torch.randn(3, size).to(device).requires_grad_()
    upper = [torch.tensor(0.3, device=device)] * size
    found = ts.minimize(
        lambda x, centre, weights: ((x - centre).cosh() * weights).sum() + x.diff().square().sum(),
        torch.zeros_like(centres),
        (centres, [[1.0], [2.0], [3.0]]),
        method,
        upper=upper,
        batched=batched,
    )
    assert found.numpy().success.all() and found.x.device == centres.device and str(found)
    return found.x, found.loss, *torch.autograd.grad(found.x.square().sum(), centres)


for method, batched, size in [
    ("LBFGS", False, 2),
    ("BFGS", True, 2),
    ("Newton", True, 2),
    ("LBFGS", True, 101),
]:
    USES[f"minimize: {method}, {size} variables, {batched=}"] = (
        ["minimize", "Minimum"],
        partial(minima, method, batched, size),
    )


@use_of("minimize")
def minima_that_fail_or_start_at_a_saddle(device):
    depths = torch.tensor([1, torch.nan, -1], device=device)
    starts = [depths.new_tensor([1.0, 0.0])] * 3
    with pytest.warns(UserWarning, match="1 UNBOUNDED"):
        found = ts.minimize(
            lambda x, depth: depth * (x * x - 1).square().sum() - x[0] ** 2,
            starts,
            (depths,),
            batched=True,
        )
    return found.x[0].abs(), found.converged


@use_of("inverse_hessian")
def inverse_hessian(device):
    problem = LeastSquares(device=device)
    return (ts.inverse_hessian(problem, [problem.w]),)


@use_of("curve_fit")
def curves(device):
    t = torch.linspace(0, 2, 20).to(device)
    y = (-1.5 * t).exp() + 0.01 * torch.randn(3, 20).to(device)
    fit = ts.curve_fit(lambda t, size, rate: size * (-rate * t).exp(), t, list(y), p0=[1, 1])
    return tuple(fit)


@use_of("fit_glm", "glm_path")
def regressions(device):
    X = torch.randn(40, 3).to(device)
    y = (torch.rand(40) < 0.5).to(device)
    fit = ts.fit_glm(list(X), y, "binomial")
    path = ts.glm_path(X, y, "binomial")
    return fit.predict(X), fit.predict_interval(X), path.predict(X)


def answers(use, device):
    torch.manual_seed(0)
    return flat(torch.as_tensor(answer).cpu() for answer in use(device))


@pytest.mark.parametrize("label", USES)
def test_the_answer_is_the_cpus(gpu, label):
    _, use = USES[label]
    torch.testing.assert_close(answers(use, gpu), answers(use, "cpu"), rtol=1e-5, atol=1e-6)


def test_every_public_name_has_a_use():
    records = {"Family", "Link", "Result", "Status", "losses"}
    records |= {"CurveFit", "GLMFit", "GLMPath", "Record"}
    covered = {name for names, _ in USES.values() for name in names}
    assert covered | records == {*ts.__all__, *ts.losses.__all__}
