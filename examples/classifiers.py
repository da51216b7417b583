"""Seven classifiers of scikit-learn's breast cancer data, all through the same loop."""

import torch
from sklearn.datasets import load_breast_cancer
from torch import nn

import torchsecond as ts

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
X, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
train, test = torch.randperm(len(y)).split(400)
X = (X - X[train].mean(0)) / X[train].std(0)
balance = (0.5 / (y[train].bincount() / len(train)))[y[train]]

# With the Gaussian kernel K = LLᵀ, a ridge on the features K(x, ·)L⁻ᵀ is the kernel's own norm.
kernel = torch.exp(-torch.cdist(X, X[train]).square() / 60)
root = torch.linalg.cholesky(kernel[train] + 1e-8 * torch.eye(len(train)))
kernel_features = torch.linalg.solve_triangular(root.T, kernel, upper=True, left=False)


def fit(features, model, loss, weight=None):
    weights, biases = ([p for p in model.parameters() if p.ndim == ndim] for ndim in (2, 1))
    optimizer = ts.LBFGS(
        [{"params": weights, "weight_decay": 1.0}, {"params": biases}], tolerance_grad=1e-5
    )
    result = optimizer.minimize(
        lambda: loss(model(features[train]), y[train], weight, reduction="sum")
    )
    return (model(features[test])[:, 0] > 0).eq(y[test]).double().mean(), result


for name, arguments in {
    "logistic": (X, nn.Linear(30, 1), ts.losses.logistic),
    "weighted logistic": (X, nn.Linear(30, 1), ts.losses.logistic, balance),
    "probit": (X, nn.Linear(30, 1), ts.losses.probit),
    "extreme value": (X, nn.Linear(30, 1), ts.losses.cloglog),
    "smooth SVM": (X, nn.Linear(30, 1), ts.losses.huber_hinge),
    "kernel logistic": (kernel_features, nn.Linear(len(train), 1), ts.losses.logistic),
    "neural net": (
        X,
        nn.Sequential(nn.Linear(30, 4), nn.Tanh(), nn.Linear(4, 1)),
        ts.losses.logistic,
    ),
}.items():
    accuracy, result = fit(*arguments)
    print(
        f"{name:<18} test accuracy {accuracy:.1%}, "
        f"{result.status.value} after {result.iterations} iterations"
    )
