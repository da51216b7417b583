"""Makes `released_2.pt`: fits to tables, and a path, as the second release pickled them.

Run `python tests/glm/released.py FILE` with the release to be pinned. Never rewrite an old file.
"""

import pickle
import sys

import numpy as np
import torch

import torchsecond as ts

ROWS = np.arange(24)
TABLE = {"size": np.sin(ROWS**2.0), "kind": list("abc") * 8}
COUNTS = ROWS**3 % 11
FITS = {
    "theta": {"y": COUNTS, "family": "negative_binomial", "weights": ROWS > 0},
    "clusters": {"y": COUNTS, "family": "tweedie", "power": 1.5, "clusters": ROWS % 5},
    "labels": {"y": np.where(COUNTS > 4, "yes", "no"), "family": "binomial", "cov": "hc3", "l2": 1},
}


def members(fit):
    return {
        "coef": fit.coef,
        "covariance": fit.covariance,
        "p_values": fit.p_values,
        "conf_int": fit.conf_int(),
        "residuals": fit.residuals(),
        "predicted": fit.predict(TABLE),
        "numbers": [fit.null_deviance, fit.dispersion, fit.bic, fit.intercept_std_error],
    }


def pickled_fit(options):
    """Before and after its lazy members have been computed."""
    fit = ts.fit_glm(TABLE, **options)
    fresh = pickle.dumps(fit)
    return {"members": members(fit), "fresh": fresh, "used": pickle.dumps(fit)}


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        fits = {name: pickled_fit(options) for name, options in FITS.items()}
        path = ts.glm_path(TABLE, COUNTS, l1=[3, 1])
        torch.save({"fits": fits, "path": pickle.dumps(path)}, file)
