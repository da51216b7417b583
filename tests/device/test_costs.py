"""The waits and launches of a step, against the tables of docs/gpu.md."""

import re
from functools import partial
from statistics import median

import pytest
import torch
import torch.nn.functional as F

import torchsecond as ts
from tests.capabilities import DEFAULTS, STOCHASTIC
from tests.conftest import ROOT
from tests.problems import SmallNet, WideNet, closure_for
from tests.simulation.counting import counted


def documented(label):
    """The waits and launches in the manual's row with this label."""
    row = re.search(
        rf"^\| {label} \| ([\d,]+) \| ([\d,]+) \|",
        (ROOT / "docs" / "gpu.md").read_text("utf-8"),
        re.M,
    )
    return [int(number.replace(",", "")) for number in row.groups()]


def costs_of(steps):
    """For each step, its waits and uploads together, and its launches."""
    found = []
    for step in steps:
        with counted() as costs:
            step()
        found.append((costs.waits.total() + costs.uploads.total(), costs.launches.total()))
    return zip(*found)


@pytest.mark.parametrize("method", DEFAULTS + STOCHASTIC, ids=str)
def test_one_iteration_on_a_small_net(simulated, method):
    net = WideNet(16, 200, dtype=torch.float32, device=simulated)
    optimizer = method(net.params, max_iter=1) if method.searches else method(net.params)
    step = partial(optimizer.step, closure_for(optimizer, net))
    step()
    waits, launches = costs_of([step] * 3)
    most_waits, most_launches = documented(f"`{method.make.func.__name__}`")
    assert median(waits) <= most_waits and median(launches) <= most_launches


MINI_BATCHES = {
    "One output": (1, F.mse_loss, {}),
    "Three outputs": (3, F.mse_loss, {}),
    "Three classes": (3, lambda z, y: F.cross_entropy(z, y.argmax(1)), {}),
    "One output, `weight_decay`": (1, F.mse_loss, {"weight_decay": 1e-4}),
    "One output, bounds": (1, F.mse_loss, {"lower": -1}),
}


@pytest.mark.parametrize("label", MINI_BATCHES)
def test_a_step_on_a_mini_batch(simulated, label):
    outputs, loss, options = MINI_BATCHES[label]
    net = WideNet(16, 64 * 40, outputs, torch.float32, simulated)
    optimizer = ts.LevenbergMarquardt(net.params, momentum=0.9, average=True, **options)

    trials = []

    def step(x, y):
        optimizer.step(closure_for(optimizer, lambda: loss(net.model(x), y)))
        trials.append(optimizer.result.evaluations - 1)

    steps = [partial(step, x, y) for x, y in zip(net.x.split(64), net.y.split(64))]
    waits, launches = costs_of(steps)
    most_waits, most_launches = documented(label)
    # The first step with each form of J finds its layout.
    with_one_trial = [count for count, made in zip(waits[2:], trials[2:]) if made == 1]
    assert len(with_one_trial) >= 35 and max(with_one_trial) <= most_waits
    assert median(launches) <= most_launches


def test_the_full_search_at_the_start_of_a_stream_waits_no_more(simulated):
    net = WideNet(16, 64 * 6, dtype=torch.float32, device=simulated)
    optimizer = ts.LevenbergMarquardt(net.params, momentum=0)
    losses = [
        partial(lambda x, y: F.mse_loss(net.model(x), y), *pair)
        for pair in zip(net.x.split(64), net.y.split(64))
    ]
    waits, _ = costs_of(partial(optimizer.step, loss) for loss in losses)
    assert median(waits) <= documented("One output")[0]


def waits_and_result(method, device, **options):
    net = SmallNet(device=device)
    optimizer = method(net.params, **options)
    with counted() as costs:
        optimizer.step(net)
    return costs.waits.total() + costs.uploads.total(), optimizer.result


@pytest.mark.parametrize("history", [2, 100])
@pytest.mark.parametrize(
    "options",
    [{}, {"tolerance_change": 1e-9}, {"weight_decay": 0.01}, {"l1": 0.01}, {"lower": -1}],
    ids=str,
)
def test_lbfgs_waits_twice_a_call_and_twice_an_iteration(simulated, history, options):
    waits, result = waits_and_result(
        ts.LBFGS, simulated, max_iter=30, history_size=history, **options
    )
    assert result.evaluations <= waits <= 2 * result.evaluations + 2 * result.iterations


def test_conjugate_gradients_wait_once_a_product(simulated):
    options = {"max_iter": 12, "weight_decay": 0.01}
    few, short = waits_and_result(ts.HessianFree, simulated, max_cg_iter=1, **options)
    many, long = waits_and_result(ts.HessianFree, simulated, max_cg_iter=13, **options)
    assert long.products > 2 * short.products
    assert many - few <= (long.products - short.products) + abs(
        long.evaluations - short.evaluations
    )
