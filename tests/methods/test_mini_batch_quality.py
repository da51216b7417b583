"""What a stream of mini-batches ends at, on problems whose best possible loss is known."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsecond as ts
from tests.methods.test_mini_batches import jacobian, remembered
from tests.problems import flat, overshoot_damping
from torchsecond.search.levenberg import overshoot


def train(net, loss, x, y, steps, size):
    """Leaves the net at the average of its iterates."""
    optimizer = ts.LevenbergMarquardt(net.parameters(), average=True)
    for rows in torch.randint(len(x), (steps, size)):
        optimizer.step(lambda rows=rows: loss(net(x[rows]), y[rows]))
    for parameter, average in zip(net.parameters(), optimizer.averaged_parameters()):
        parameter.data.copy_(average)
    return optimizer


def two_hidden_layers(inputs, width, outputs):
    hidden = nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def test_noisy_labels_give_nearly_the_true_probabilities():
    """Without the noise damping the divergence is 0.14 to 0.16."""
    x = torch.randn(20_000, 8)
    truth = (2 * (x[:, :5] * x[:, 3:]).tanh() + x[:, :5]).softmax(1)
    labels = torch.multinomial(truth, 1)[:, 0]
    net = two_hidden_layers(8, 48, 5)
    train(net, F.cross_entropy, x, labels, steps=200, size=128)
    assert F.kl_div(net(x).log_softmax(1), truth, reduction="batchmean") < 0.115


def test_errors_that_merged_rows_cannot_see_do_not_double_the_damping():
    x = torch.rand(5000, 3)
    height, rate, frequency = x.split(1, 1)
    t = torch.linspace(0, 2, 8)
    y = height * (-rate * t).exp() * (3 * frequency * t).cos()
    x, y = 3.5 * (x - 0.5), (y - y.mean(0)) / y.std(0)
    net = two_hidden_layers(3, 64, 8)
    optimizer = ts.LevenbergMarquardt(net.parameters())
    dampings = []
    for rows in torch.randint(len(x), (250, 256)):
        optimizer.step(lambda rows=rows: F.mse_loss(net(x[rows]), y[rows]))
        dampings.append(remembered(optimizer)["damping"])
    doublings = torch.tensor(dampings[50:]).log2().diff() > 0.9
    assert doublings.sum() <= 2
    assert F.mse_loss(net(x), y) < 1e-3


def test_a_confident_classifier_stays_with_momentum():
    """Under a bound on its curvature, every move could seem to help the next batch."""
    x = torch.randn(2000, 8)
    labels = (x @ torch.randn(8, 4)).argmax(1)
    net = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 4))
    optimizer = train(net, F.cross_entropy, x, labels, steps=200, size=64)
    assert remembered(optimizer)["batches"] > 180
    assert (net(x).argmax(1) == labels).float().mean() > 0.98


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("decay", [0.0, 0.01])
@pytest.mark.parametrize("size", [16, 400])
def test_several_outputs_solve_the_damped_problem_with_a_scale_by_neuron(size, decay):
    net = two_hidden_layers(3, 14, 4)
    params = list(net.parameters())
    x = torch.randn(4, size, 3)
    y = (x @ torch.randn(3, 4)).sin()

    def by_sample(batch):
        return (net(x[batch]) - y[batch]).square().sum(1) / size

    optimizer = ts.LevenbergMarquardt(params, momentum=0.5, lr=0.4, weight_decay=decay)
    for batch in range(3):
        optimizer.step(lambda batch=batch: by_sample(batch).sum())
    before = dict(remembered(optimizer))
    start = flat(params)
    gradients = jacobian(lambda: by_sample(3), params)
    J = gradients / (2 * by_sample(3).detach()).sqrt()[:, None]
    optimizer.step(lambda: by_sample(3).sum())

    scale = remembered(optimizer)["neuron_scale"]
    weight_scale, bias_scale = scale[:42].view(14, 3), scale[42:56]
    torch.testing.assert_close(weight_scale, bias_scale[:, None].expand(14, 3))
    assert bias_scale.max() > 1.5 * bias_scale.min()
    damping = max(before["damping"], before["noise_damping"]) * scale
    gradient = gradients.sum(0) + (1 - before["mean_leverage"]) * decay * start
    pull = damping * 0.5 * before["last_move"] / 0.1
    velocity = torch.linalg.solve(J.T @ J + (damping + decay).diag(), pull - gradient)
    torch.testing.assert_close(flat(params), start + 0.1 * velocity)


def test_a_short_batch_does_not_raise_the_noise_damping():
    x = torch.randn(2000, 8)
    y = x[:, :1] + torch.randn(2000, 1)
    found = []
    for last_size in (128, 8):
        torch.manual_seed(0)
        net = two_hidden_layers(8, 16, 1)
        optimizer = ts.LevenbergMarquardt(net.parameters(), momentum=0.9)
        # The first step has no momentum, so the last is the one that measures for the 16th batch.
        for size in [128] * 17 + [last_size]:
            rows = torch.randint(len(x), (size,))
            optimizer.step(lambda net=net, rows=rows: F.mse_loss(net(x[rows]), y[rows]))
        found.append(remembered(optimizer)["noise_damping"])
    assert found[0] != found[1] and found[1] < 4 * found[0]


class Sine(nn.Module):
    def forward(self, x):
        return (30 * x).sin()


def sine_net(width, outputs):
    """With the first weights of Sitzmann and others (2020)."""
    net = nn.Sequential(nn.Linear(2, width), Sine(), nn.Linear(width, width), Sine())
    net.append(nn.Linear(width, outputs))
    for layer in net[2::2]:
        nn.init.uniform_(layer.weight, -((6 / width) ** 0.5) / 30, (6 / width) ** 0.5 / 30)
    return net


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("build", [sine_net, lambda width, outputs: two_hidden_layers(2, 16, 1)])
def test_the_overlap_is_the_reciprocal_of_the_effective_rank(build):
    net, x, y = build(16, 1), 2 * torch.rand(1000, 2) - 1, torch.randn(1000, 1)
    J = jacobian(lambda: net(x), list(net.parameters()))
    kernel = J @ J.T
    expected = (kernel - kernel.diagonal().diag()).square().mean() / kernel.diagonal().mean() ** 2

    # So short a step leaves J as it is.
    optimizer = ts.LevenbergMarquardt(net.parameters(), lr=1e-9, momentum=0.9, damping="identity")
    estimates = []
    for rows in torch.randint(len(x), (200, 64)):
        optimizer.step(lambda rows=rows: F.mse_loss(net(x[rows]), y[rows]))
        estimates.append(remembered(optimizer)["row_overlap"])
    assert 0.5 < sum(estimates[50:]) / 150 / expected < 2


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_net_that_memorises_a_picture_gains_by_the_limit_on_overshoot(outputs, monkeypatch):
    axis = torch.linspace(-1, 1, 64)
    x = torch.cartesian_prod(axis, axis)
    stripes = (x @ (6 * torch.randn(2, 12)) + 6 * torch.rand(12)).sin().sign()
    y = 0.06 * stripes @ torch.randn(12, outputs)

    def final_loss():
        torch.manual_seed(1)
        net = sine_net(64, outputs)
        train(net, F.mse_loss, x, y, steps=350, size=64)
        return F.mse_loss(net(x), y)

    with_limit = final_loss()
    monkeypatch.setattr(overshoot, "least_damping", lambda *arguments: 0.0)
    assert with_limit < 0.8 * final_loss()


def test_a_checkpoint_resumes_bit_for_bit_under_the_limit_on_overshoot():
    table = nn.Embedding(500, 1)
    targets = torch.randn(500, 1)
    batches = torch.randint(500, (130, 32))

    def take_steps(optimizer, model, batches):
        for ids in batches:
            optimizer.step(lambda ids=ids: F.mse_loss(model(ids), targets[ids]))

    optimizer = ts.LevenbergMarquardt(table.parameters(), momentum=0.9)
    take_steps(optimizer, table, batches[:100])
    assert overshoot_damping(optimizer) > remembered(optimizer)["noise_damping"]
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    twin = copy.deepcopy(table)
    resumed = ts.LevenbergMarquardt(twin.parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))

    take_steps(optimizer, table, batches[100:])
    take_steps(resumed, twin, batches[100:])
    assert torch.equal(table.weight, twin.weight)
    assert overshoot_damping(resumed) == overshoot_damping(optimizer)


@pytest.mark.parametrize("look_up", [F.embedding, lambda ids, table: table[ids]])
def test_a_factor_model_reaches_the_noise_in_its_ratings(look_up):
    """With each entry damped by its own curvature on the batch, the loss grows past 10."""
    users, items = torch.randint(100, (2, 6000))
    ratings = (torch.randn(100, 2)[users] * torch.randn(100, 2)[items]).sum(1)
    ratings += 0.1 * torch.randn(6000)
    tables = [(0.2 * torch.randn(100, 2)).requires_grad_() for _ in range(2)]

    def loss(rows):
        products = look_up(users[rows], tables[0]) * look_up(items[rows], tables[1])
        return F.mse_loss(products.sum(1), ratings[rows])

    optimizer = ts.LevenbergMarquardt(tables)
    for rows in torch.randint(6000, (300, 128)):
        optimizer.step(lambda rows=rows: loss(rows))
    assert loss(slice(None)) < 3 * 0.1**2
