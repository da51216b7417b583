"""Classifies scikit-learn's digits with second-order methods and Adam, in one mini-batch loop."""

import time
from pathlib import Path

import torch
from matplotlib import pyplot
from sklearn.datasets import load_digits
from torch import nn

import torchsecond as ts

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images, (train, test) = images.float() / 16, torch.randperm(len(labels)).split(1400)


def accuracy_by_epoch(make_optimizer, epochs):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 20), nn.Tanh(), nn.Linear(20, 10))
    optimizer, began = make_optimizer(model.parameters()), time.perf_counter()

    def closure():
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(images[rows]), labels[rows])
        loss.backward()
        return loss

    for epoch in range(1, epochs + 1):
        for rows in train[torch.randperm(len(train))].split(100):  # noqa: B007 (the closure reads it)
            optimizer.step(closure)
        yield (
            epoch,
            time.perf_counter() - began,
            (model(images[test]).argmax(1) == labels[test]).float().mean().item(),
        )


figure, (by_epochs, by_seconds) = pyplot.subplots(
    1, 2, figsize=(10, 4), sharey=True, layout="constrained"
)
for name, make_optimizer, count in [
    ("Adam", lambda params: torch.optim.Adam(params, lr=0.01), 20),
    ("HessianFree", lambda params: ts.HessianFree(params, curvature="gauss_newton"), 10),
    ("LevenbergMarquardt", ts.LevenbergMarquardt, 4),
]:
    epochs, seconds, accuracies = zip(*accuracy_by_epoch(make_optimizer, count))
    print(f"{name}: {accuracies[-1]:.1%} after {count} epochs and {seconds[-1]:.1f} s")
    by_epochs.plot(epochs, accuracies, ".-", label=name)
    by_seconds.plot(seconds, accuracies, ".-")
by_epochs.set(xlabel="epochs", ylabel="test accuracy")
by_seconds.set(xlabel="seconds")
by_epochs.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/digits.png")
