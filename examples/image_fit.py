"""Fits a decay to the photon counts of each pixel of an image, and plots maps of its parameters."""

from pathlib import Path

import torch
from matplotlib import pyplot

import torchsecond as ts


def decay(t, brightness, lifetime, background):
    return brightness * torch.exp(-t / lifetime) + background


torch.manual_seed(0)
t = torch.linspace(0, 12, 48, dtype=torch.float64)
down, across = torch.meshgrid(*[torch.linspace(-1, 1, 64, dtype=torch.float64)] * 2, indexing="ij")
truth = 200 + 100 * across, 1.5 + (down.square() + across.square() < 0.3), 6 + 2 * (5 * down).sin()
counts = torch.poisson(decay(t, *(image[..., None] for image in truth)))  # (64, 64, 48)

fit = ts.curve_fit(
    decay, t, counts, p0=[counts[..., 0], 2, 5], bounds=(0, torch.inf), loss="poisson"
)
print(fit.summary())

figure, grid = pyplot.subplots(2, 3, figsize=(10, 5.5), layout="constrained")
for row, maps, suffix in zip(grid, (fit.params, fit.std_errors), ("", ": standard error")):
    for axes, name, image in zip(row, fit.names, maps.unbind(-1)):
        figure.colorbar(axes.imshow(image.numpy()), ax=axes)
        axes.set(title=name + suffix, xticks=[], yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/image_fit.png")
