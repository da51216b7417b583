"""Builds the objects in `checkpoints/pickles_N.pt`.

Run `python tests/released.py FILE` with the release whose pickles are to be kept loadable.
"""

import pickle
import sys

import numpy as np
import torch

import torchsecond as ts
from tests.capabilities import EVERY
from tests.problems import SmallNet, flat


def fixed_net():
    """Made without random numbers, whose streams differ between versions of torch."""
    net = SmallNet()
    net.x, net.y = torch.arange(60.0, dtype=torch.float64).square().sin().view(20, 3).split(2, 1)
    torch.nn.utils.vector_to_parameters(torch.arange(13.0, dtype=torch.float64).cos(), net.params)
    return net


def pickled_optimizer(method):
    net = fixed_net()
    optimizer = method(net.params, max_iter=3)
    optimizer.step(net)
    saved = pickle.dumps((net.model, optimizer))
    optimizer.step(net)
    return {"pickle": saved, "after": flat(net.params)}


def pickled_fit(X, y, *arguments, **options):
    fit = ts.fit_glm(X, y, *arguments, **options)
    saved = pickle.dumps(fit)
    numbers = {
        name: getattr(fit, name)
        for name in ("coef", "intercept", "std_errors", "deviance", "aic", "names")
    }
    return {"pickle": saved, "numbers": numbers, "predicted": fit.predict()}


def pickled_fits():
    import pandas as pd

    X = np.sin(np.arange(90.0) ** 2).reshape(30, 3)
    counts, frame = np.arange(30) % 4, pd.DataFrame(X, columns=list("abc")).assign(d=X[:, 0] > 0)
    return {
        "frame": pickled_fit(frame, counts, "poisson", offset=X[:, 0] ** 2, weights=1 + counts),
        "ridge": pickled_fit(X, counts > 1, "binomial", "probit", l2=0.5),
        "lasso": pickled_fit(X, counts, l1=1.0),
        "sparse": pickled_fit(
            torch.from_numpy(X * (X > 0)).to_sparse(), counts + 1, "gamma", "log"
        ),
        "orthonormal": pickled_fit(X, counts, optimizer="Newton"),
    }


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        optimizers = {str(method): pickled_optimizer(method) for method in EVERY}
        torch.save({"optimizers": optimizers, "fits": pickled_fits()}, file)
