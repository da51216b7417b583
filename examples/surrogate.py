"""Trains a surrogate for a simulation from a DataLoader.

Levenberg-Marquardt and Adam get equal time.
"""

import time
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

import torchsecond as ts

SECONDS = 5


def simulate(settings):
    """The angle of a driven, damped pendulum after three seconds."""
    angle, speed, gravity, friction, drive = settings.T
    angle = 2.5 * angle
    for tick in range(200):
        force = drive * torch.tensor(0.03 * tick).cos() - (2 + gravity) * angle.sin()
        speed = speed + 0.015 * (force - (0.3 + 0.2 * friction) * speed)
        angle = angle + 0.015 * speed
    return angle[:, None]


torch.manual_seed(0)
settings, test_settings = (2 * torch.rand(22_000, 5) - 1).split(20_000)
data, test_angles = TensorDataset(settings, simulate(settings)), simulate(test_settings)
# With a BatchSampler the loader indexes a whole batch at once. Loading it row by row would take
# longer than Adam's step.
loader = DataLoader(
    data, sampler=BatchSampler(RandomSampler(data), 256, drop_last=False), batch_size=None
)


def make_net():
    torch.manual_seed(1)
    return nn.Sequential(
        nn.Linear(5, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
    )


def train_for_an_epoch(net, optimizer):
    for inputs, angles in loader:

        def closure(inputs=inputs, angles=angles):
            optimizer.zero_grad()
            loss = nn.functional.mse_loss(net(inputs), angles)
            loss.backward()
            return loss

        optimizer.step(closure)


@torch.no_grad()
def test_loss(net, parameters):
    named = dict(zip(dict(net.named_parameters()), parameters))
    return nn.functional.mse_loss(
        torch.func.functional_call(net, named, test_settings), test_angles
    ).item()


def curve_of_adam():
    net = make_net()
    optimizer, began = torch.optim.Adam(net.parameters()), time.perf_counter()
    while (seconds := time.perf_counter() - began) < SECONDS:
        optimizer.param_groups[0]["lr"] = 0.01 * (1 - seconds / SECONDS)
        train_for_an_epoch(net, optimizer)
        yield time.perf_counter() - began, test_loss(net, net.parameters())


def curve_of_levenberg_marquardt():
    net = make_net()
    optimizer, began = ts.LevenbergMarquardt(net.parameters(), average=True), time.perf_counter()
    while time.perf_counter() - began < SECONDS:
        train_for_an_epoch(net, optimizer)
        yield time.perf_counter() - began, test_loss(net, optimizer.averaged_parameters())


figure, axes = pyplot.subplots(layout="constrained")
for name, curve in [("Adam", curve_of_adam), ("LevenbergMarquardt", curve_of_levenberg_marquardt)]:
    seconds, losses = zip(*curve())
    print(f"{name}: test loss {losses[-1]:.1e} after {len(losses)} epochs and {seconds[-1]:.1f} s")
    axes.semilogy(seconds, losses, ".-", label=name)
axes.set(xlabel="seconds", ylabel="test loss")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/surrogate.png")
