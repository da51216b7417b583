import copy
import math

import pytest
import torch
from torch import nn
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

import torchsecond as ts
from tests.problems import SmallNet, flat

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:Sparse invariant"),
]


def train(optimizer, loss, steps=8):
    for step in range(steps):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()


torchs_settings = pytest.mark.parametrize(
    ("name", "options"),
    [
        ("SGD", {}),
        ("SGD", {"lr": 0.1, "momentum": 0.9, "dampening": 0.1, "weight_decay": 0.01}),
        ("SGD", {"lr": 0.1, "momentum": 0.9, "nesterov": True}),
        ("Adagrad", {}),
        (
            "Adagrad",
            {"lr": 0.1, "lr_decay": 0.1, "weight_decay": 0.01, "initial_accumulator_value": 0.5},
        ),
    ],
)


@torchs_settings
def test_torchs_iterates(name, options):
    ends = []
    for library in (ts, torch.optim):
        net = SmallNet(torch.float32)
        table = nn.Embedding(9, 2, sparse="weight_decay" not in options)
        optimizer = getattr(library, name)([*net.params, table.weight], **options)
        train(
            optimizer,
            lambda step, net=net, table=table: (
                net() + table(torch.tensor([step, 2])).square().sum()
            ),
        )
        ends.append(flat([*net.params, table.weight]))
    assert torch.equal(*ends)


@torchs_settings
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize(
    "shapes", [[(), (0,), (7, 3)], [(5,), (9001,), (1031, 1033), ()]], ids=["small", "large"]
)
def test_torchs_iterates_on_dense_tensors_of_any_size(name, options, dtype, shapes):
    ends = []
    for library in (ts, torch.optim):
        torch.manual_seed(0)
        params = [torch.randn(shape, dtype=dtype).t().requires_grad_() for shape in shapes]
        gradients = [torch.randn(param.shape, dtype=dtype) for param in params]
        optimizer = getattr(library, name)(params, **options)
        for step in range(4):
            for param, gradient in zip(params, gradients):
                param.grad = gradient * (step - 1.3)
            params[0].grad = None if step == 2 else params[0].grad
            optimizer.step()
        ends.append(params)
    assert all(map(torch.equal, *ends))


@pytest.mark.parametrize(("decay", "power"), [("inverse", 1), ("inverse_sqrt", 0.5)])
def test_decaying_steps_and_their_average(decay, power):
    w = torch.zeros(1, requires_grad=True)
    optimizer = ts.SGD([w], lr=2.0, lr_decay=decay, average=True)
    train(optimizer, lambda _: -w.sum())
    iterates = (2 / torch.arange(1.0, 9) ** power).cumsum(0)
    assert [w.item(), optimizer.averaged_parameters()[0].item()] == pytest.approx(
        [iterates[-1].item(), iterates.mean().item()]
    )


def test_the_rate_of_projected_averaged_sgd():
    """After k steps in a ball of radius R, the mean iterate w̄ has E f(w̄) − f* ≤ 3Rb/√k.

    Here f(w) = E|w − z|₁/√n, whose subgradients have the norm b = 1.
    """
    radius, points = 2.0, 0.4 + torch.randn(101, 4) / 5
    w, gaps = torch.full((4,), -1.0, requires_grad=True), []
    optimizer = ts.SGD(
        [w], lr=radius * math.sqrt(2), lr_decay="inverse_sqrt", average=True, radius=radius
    )
    least = (points - points.median(0).values).abs().sum(1).mean() / 2
    for _ in range(400):
        optimizer.step(lambda: (w - points[torch.randint(101, ())]).abs().sum() / 2)
        assert w.norm() <= radius * (1 + 1e-15)
        gaps.append((points - optimizer.averaged_parameters()[0]).abs().sum(1).mean() / 2 - least)
    assert all(gap <= 3 * radius / math.sqrt(k) for k, gap in enumerate(gaps, 1))


@pytest.mark.filterwarnings("ignore:Dynamo")
def test_a_compiled_step_keeps_the_mean_of_the_iterates():
    w = torch.zeros(1, requires_grad=True)
    optimizer = ts.SGD([w], lr=1.0, average=True)
    step = torch.compile(optimizer.step, backend="eager")
    for _ in range(3):
        w.grad = torch.ones(1)
        step()
    assert optimizer.averaged_parameters()[0].item() == pytest.approx((-1 - 2 - 3) / 3)


def test_lazy_updates_touch_only_their_rows_and_catch_up():
    lazy = nn.Embedding(20, 2, sparse=True)
    eager, before = copy.deepcopy(lazy), lazy.weight.detach().clone()
    for table in (eager, lazy):
        optimizer = ts.SGD(
            table.parameters(), lr=0.1, weight_decay=0.3, lr_decay="inverse", lazy=table is lazy
        )
        train(
            optimizer, lambda step, table=table: step * table(torch.tensor([step % 3, 5, 5])).sum()
        )
    assert torch.equal(lazy.weight[6:], before[6:])
    optimizer.flush()
    torch.testing.assert_close(lazy.weight, eager.weight)


@pytest.mark.parametrize("interruption", ["dense gradient", "lazy off", "decay off"])
def test_decay_that_is_owed_comes_before_any_other_kind_of_update(interruption):
    tables = []
    for lazy in (False, True):
        table = nn.Embedding.from_pretrained(torch.ones(4, 2), freeze=False, sparse=True)
        optimizer = ts.SGD(table.parameters(), lr=0.5, weight_decay=0.4, lazy=lazy)
        group = optimizer.param_groups[0]
        for step in range(6):
            is_interrupted = step in (2, 3)
            group["lazy"] = lazy and not (is_interrupted and interruption == "lazy off")
            group["weight_decay"] = 0.0 if is_interrupted and interruption == "decay off" else 0.4
            optimizer.zero_grad()
            if is_interrupted and interruption == "dense gradient":
                table.weight.sum().backward()
            else:
                table(torch.tensor([step % 4])).sum().backward()
            optimizer.step()
        optimizer.flush()
        tables.append(table.weight)
    torch.testing.assert_close(*tables)


def test_lazy_updates_take_over_the_momentum_of_ordinary_sparse_ones():
    table = nn.Embedding.from_pretrained(torch.zeros(3, 1), freeze=False, sparse=True)
    optimizer = ts.SGD(table.parameters(), lr=1.0, momentum=0.5)
    optimizer.step(lambda: table(torch.tensor([0, 1])).sum())
    optimizer.param_groups[0]["lazy"] = True
    optimizer.step(lambda: table(torch.tensor([0, 2])).sum())
    # Row 0 moves by 1 and then by 1 + 0.5. The others move once, as row 1's momentum rests.
    assert table.weight.flatten().tolist() == [-2.5, -1.0, -1.0]


@pytest.mark.parametrize("method", [ts.SGD, ts.Adagrad])
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("size", [2, 10_000])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_gradient_that_is_not_finite_changes_nothing(method, value, size, dtype):
    first, second = (
        torch.ones(2, requires_grad=True),
        torch.ones(size, dtype=dtype, requires_grad=True),
    )
    optimizer = method([{"params": [first]}, {"params": [second], "lr": 0.5}])
    with pytest.raises(ValueError, match="parameter 1 is not finite"):
        train(optimizer, lambda _: first.sum() + value * second[-1])
    assert (first == 1).all() and (second == 1).all()


def test_gradients_whose_sum_overflows_are_finite():
    w = torch.zeros(4, requires_grad=True)
    w.grad = torch.full_like(w, 1e308)
    ts.SGD([w], lr=1e-308).step()
    assert w.tolist() == pytest.approx([-1] * 4)


def test_a_bad_rate_from_a_scheduler_changes_nothing():
    w = torch.zeros(1, requires_grad=True)
    optimizer = ts.SGD([w], lr=1.0)
    train(optimizer, lambda _: w.sum(), steps=3)
    optimizer.param_groups[0]["lr"] = math.nan
    with pytest.raises(ValueError, match="lr must be"):
        optimizer.step()
    assert w.item() == -3


def test_hooks_and_the_profiler_see_a_step():
    w, calls = torch.zeros(1, requires_grad=True), []
    optimizer = ts.SGD([w])
    for register in (
        optimizer.register_step_pre_hook,
        optimizer.register_step_post_hook,
        register_optimizer_step_pre_hook,
        register_optimizer_step_post_hook,
    ):
        with register(lambda *_: calls.append(None)):
            train(optimizer, lambda _: w.sum(), steps=1)
    with torch.autograd.profiler.profile() as profile:
        optimizer.step()
    assert len(calls) == 4
    assert "Optimizer.step#SGD.step" in {event.name for event in profile.function_events}


@pytest.mark.parametrize("method", [ts.SGD, ts.Adagrad])
@pytest.mark.parametrize("option", [{"max_iter": 2}, {"tolerance_grad": 1e-3}])
def test_an_option_that_needs_a_closure_is_named(method, option):
    with pytest.raises(TypeError, match="With max_iter or a tolerance"):
        method([torch.zeros(1, requires_grad=True)], **option).step()


@pytest.mark.parametrize("name", ["SGD", "Adagrad"])
@pytest.mark.parametrize("option", ["tolerance_grad", "tolerance_change"])
@pytest.mark.parametrize("is_edited", [False, True])
def test_a_negative_tolerance_needs_no_closure(name, option, is_edited):
    ours, theirs = (torch.ones(3, requires_grad=True) for _ in range(2))
    optimizer = getattr(ts, name)([ours], lr=0.1, **{option: 1e-3 if is_edited else -1})
    if is_edited:
        optimizer.param_groups[0][option] = -1
    train(optimizer, lambda step: ours.cosh().sum())
    train(getattr(torch.optim, name)([theirs], lr=0.1), lambda step: theirs.cosh().sum())
    torch.testing.assert_close(ours, theirs)
    assert optimizer.state_dict()["param_groups"][0][option] == -1

    optimizer.param_groups[0][option] = 1e-3
    with pytest.raises(TypeError, match="evaluates the loss itself"):
        optimizer.step()
