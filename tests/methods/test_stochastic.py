import copy
import math

import pytest
import torch
from torch import nn

import torchsecond as ts
from tests.problems import SmallNet, flat

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore:Sparse invariant")]


def train(optimizer, loss, steps=8):
    for step in range(steps):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("SGD", {}),
        ("SGD", {"lr": 0.1, "momentum": 0.9, "dampening": 0.1, "weight_decay": 0.01}),
        ("SGD", {"lr": 0.1, "momentum": 0.9, "nesterov": True}),
        ("Adagrad", {}),
        ("Adagrad", {"lr": 0.1, "lr_decay": 0.1, "weight_decay": 0.01, "initial_accumulator_value": 0.5}),
    ],
)
def test_torchs_iterates(name, options):
    ends = []
    for library in (ts, torch.optim):
        net = SmallNet(torch.float32)
        table = nn.Embedding(9, 2, sparse="weight_decay" not in options)
        optimizer = getattr(library, name)([*net.params, table.weight], **options)
        train(optimizer, lambda step, net=net, table=table: net() + table(torch.tensor([step, 2])).square().sum())
        ends.append(flat([*net.params, table.weight]))
    assert torch.equal(*ends)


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
    """E f(w̄) − f* ≤ 3Rb/√k, for f(w) = E|w − z|₁/√n with subgradients of norm b = 1, in a ball of radius R."""
    radius, points = 2.0, 0.4 + torch.randn(101, 4) / 5
    w, gaps = torch.full((4,), -1.0, requires_grad=True), []
    optimizer = ts.SGD([w], lr=radius * math.sqrt(2), lr_decay="inverse_sqrt", average=True, radius=radius)
    least = (points - points.median(0).values).abs().sum(1).mean() / 2
    for _ in range(400):
        optimizer.step(lambda: (w - points[torch.randint(101, ())]).abs().sum() / 2)
        assert w.norm() <= radius * (1 + 1e-15)
        gaps.append((points - optimizer.averaged_parameters()[0]).abs().sum(1).mean() / 2 - least)
    assert all(gap <= 3 * radius / math.sqrt(k) for k, gap in enumerate(gaps, 1))


def test_lazy_updates_touch_only_their_rows_and_catch_up():
    lazy = nn.Embedding(20, 2, sparse=True)
    eager, before = copy.deepcopy(lazy), lazy.weight.detach().clone()
    for table in (eager, lazy):
        optimizer = ts.SGD(table.parameters(), lr=0.1, weight_decay=0.3, lr_decay="inverse", lazy=table is lazy)
        train(optimizer, lambda step, table=table: step * table(torch.tensor([step % 3, 5, 5])).sum())
    assert torch.equal(lazy.weight[6:], before[6:])
    optimizer.flush()
    torch.testing.assert_close(lazy.weight, eager.weight)


@pytest.mark.parametrize("method", [ts.SGD, ts.Adagrad])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_gradient_that_is_not_finite_changes_nothing(method, value):
    first, second = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    optimizer = method([{"params": [first]}, {"params": [second], "lr": 0.5}])
    with pytest.raises(ValueError, match="parameter 1 is not finite"):
        train(optimizer, lambda _: first.sum() + value * second[0])
    assert flat([first, second]).tolist() == [1] * 4
