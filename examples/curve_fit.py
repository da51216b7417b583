"""Fits a damped oscillation to points with known errors, and reports the uncertainty."""

from pathlib import Path

import torch
from matplotlib import pyplot

import torchsecond as ts


def model(theta, t):
    amplitude, decay, frequency = theta
    return amplitude * torch.exp(-decay * t) * torch.cos(frequency * t)


torch.manual_seed(0)
truth = torch.tensor([2.0, 0.3, 2.5], dtype=torch.float64)
t = torch.linspace(0, 8, 40, dtype=torch.float64)
sigma = 0.1 + 0.02 * t
y = model(truth, t) + sigma * torch.randn_like(t)
theta = torch.tensor([1.0, 1.0, 2.0], dtype=torch.float64, requires_grad=True)


def chi_square():
    return ((model(theta, t) - y) / sigma).square().sum()


optimizer = ts.LevenbergMarquardt([theta])
print(optimizer.minimize(chi_square))
covariance = optimizer.covariance(chi_square, absolute_sigma=True)
for name, value, error, true in zip(
    ("amplitude", "decay", "frequency"), theta, covariance.diag().sqrt(), truth
):
    print(f"{name:<10}{value:7.3f} ± {error:.3f}   (truly {true:g})")

fine = torch.linspace(0, 8, 400, dtype=torch.float64)
curve = model(theta.detach(), fine)
jacobian = torch.func.jacrev(model)(theta.detach(), fine)
band = 1.96 * (jacobian @ covariance * jacobian).sum(1).sqrt()
figure, axes = pyplot.subplots(layout="constrained")
axes.errorbar(t, y, sigma, fmt=".", color="black", label="data")
axes.plot(fine, curve, label="fit")
axes.fill_between(fine, curve - band, curve + band, alpha=0.3, label="95% band")
axes.set(xlabel="t", ylabel="y")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/curve_fit.png")
