"""Compares Newton's method with gradient descent as the features become more correlated.

Newton's method takes about ten iterations throughout, while gradient descent becomes very slow.
"""

from pathlib import Path

import torch
from matplotlib import pyplot

import torchsecond as ts

torch.manual_seed(0)
truth = torch.arange(-5, 6, dtype=torch.float64)
methods = {
    "pure Newton": lambda params: ts.Newton(params, line_search_fn=None),
    "relaxed Newton, 0.7": lambda params: ts.Newton(params, lr=0.7, line_search_fn=None),
    "gradient descent, momentum 0.8": lambda params: ts.GradientDescent(params, lr=1, momentum=0.8),
}


def errors_and_seconds(make, X, y, estimate):
    theta, errors = torch.zeros_like(truth, requires_grad=True), [estimate.norm().item()]
    result = make([theta]).minimize(
        lambda: ts.losses.logistic(X @ theta, y),
        max_iter=300,
        callback=lambda _: errors.append((theta - estimate).norm().item()),
    )
    return errors, [record.seconds for record in result.history]


figure, panels = pyplot.subplots(2, 2, figsize=(10, 7), sharey=True, layout="constrained")
for correlation, (by_iterations, by_seconds) in zip((0, 0.99), panels):
    X = (
        torch.randn(500, 11).double()
        @ torch.linalg.cholesky(correlation ** (truth - truth[:, None]).abs()).T
    )
    y = torch.bernoulli((X @ truth).sigmoid())
    estimate = ts.fit_glm(X, y, "binomial", intercept=False).coef
    for name, make in methods.items():
        errors, seconds = errors_and_seconds(make, X, y, estimate)
        print(
            f"correlation {correlation}: {name} is {errors[-1]:.1e} away "
            f"after {len(errors) - 1} iterations"
        )
        by_iterations.loglog(range(1, len(errors)), errors[1:], label=name)
        by_seconds.loglog(seconds[1:], errors[1:])
    by_iterations.set(
        xlabel="iterations", ylabel="distance from the estimate", title=f"correlation {correlation}"
    )
    by_seconds.set(xlabel="seconds", title=f"correlation {correlation}", ylim=(1e-13, 1e2))
panels[0, 0].legend(loc="center right", fontsize="small")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/newton_or_descent.png")
