"""Tunes a ridge penalty by differentiating the cross-validated loss through the inner fits.

The data are the Wisconsin breast cancer measurements of Wolberg, Street and Mangasarian.
"""

from pathlib import Path

import torch
from matplotlib import pyplot
from sklearn.datasets import load_breast_cancer
from torch.nn.functional import softplus

import torchsecond as ts

FOLDS = 5

features, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))
X = (features - features.mean(0)) / features.std(0)
signs = 2 * labels - 1
is_held_out = torch.arange(len(X)) % FOLDS == torch.arange(FOLDS)[:, None]


def row_losses(w):
    """The last entry of w is the intercept."""
    return softplus(-signs * (X @ w[:-1] + w[-1]))


def cross_validated_loss(log_penalty):
    def training_loss(w, is_training):
        ridge = log_penalty.exp() * w[:-1].square().sum() / 2
        return (row_losses(w) * is_training).sum() + ridge

    starts = X.new_zeros(FOLDS, X.shape[1] + 1)
    fits = ts.minimize(training_loss, starts, args=(~is_held_out,), batched=True)
    return torch.vmap(row_losses)(fits.x)[is_held_out].mean()


best = ts.minimize(cross_validated_loss, 4.0, tolerance_grad=1e-6)
penalty = best.x.exp()
print(f"The best penalty is {penalty:.3g}, with a held-out loss of {best.loss:.4f}.")

grid = torch.linspace(-2, 5, 8, dtype=torch.float64)
figure, axes = pyplot.subplots(layout="constrained")
axes.semilogx(grid.exp(), [cross_validated_loss(each) for each in grid], ".-", label="a grid")
axes.plot(penalty, best.loss, "o", label="by its gradient")
axes.set(xlabel="ridge penalty", ylabel="held-out loss")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/tune_penalty.png")
