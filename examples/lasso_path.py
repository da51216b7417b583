"""The lasso path of scikit-learn's diabetes data, each fit starting from the last."""

from pathlib import Path

import torch
from matplotlib import pyplot
from sklearn.datasets import load_diabetes

import torchsecond as ts

data = load_diabetes()
X, y = torch.tensor(data.data), torch.tensor(data.target - data.target.mean())
w = torch.zeros_like(X[0], requires_grad=True)
optimizer = ts.LBFGS([w])

penalties, path = (X.T @ y).abs().max() * torch.logspace(0.1, -3, 30), []
for penalty in penalties.tolist():
    optimizer.param_groups[0]["l1"] = penalty
    optimizer.minimize(lambda: (X @ w - y).square().sum() / 2)
    path.append(w.tolist())
print("Coefficients that are not zero:", *(sum(map(bool, row)) for row in path))

figure, axes = pyplot.subplots(layout="constrained")
axes.semilogx(penalties, path, label=data.feature_names)
axes.set(xlabel="l1", ylabel="coefficient")
axes.legend(ncols=2)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/lasso_path.png")
