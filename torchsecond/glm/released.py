"""Brings a fit that an earlier release pickled to the present layout."""

from typing import Any

import torch

from torchsecond.core.migrations import migrated_fit
from torchsecond.glm.estimates import Estimates, StandardErrors
from torchsecond.glm.inference import Covariance

_KEPT_ON_THE_FIT = (
    "coef",
    "intercept",
    "names",
    "theta",
    "result",
    "_coef",
    "_offset",
    "_rows",
    "_classes",
    "_fits_theta",
)
# Statistics that were already computed, by their old names. They hold even if X has changed since.
_STATISTICS = {
    "deviance": "deviance",
    "null_deviance": "null_deviance",
    "dispersion": "dispersion",
    "log_likelihood": "log_likelihood",
    "_freedom": "freedom",
}


def attributes_of_released_fit(state: dict[str, Any]) -> dict[str, object]:
    """A `GLMFit`'s attributes, from those that an earlier release pickled.

    Those releases kept on the fit itself what `Estimates` now holds. An entry that is written to
    `vars(estimates)` becomes the value of the cached property of that name.
    """
    state = migrated_fit(state)
    estimates = Estimates(
        model=state["_model"],
        table=state["_table"],
        parameters=state["_theta"],
        eta=state["_eta"],
        l1=state["_l1"],
        cov=state["_cov"],
        clusters=state["_clusters"],
    )
    for old_name, name in _STATISTICS.items():
        if old_name in state:
            vars(estimates)[name] = state[old_name]
    if "_errors" in state:
        vars(estimates)["errors"] = StandardErrors(*state["_errors"])
    if state.get("_root") is not None:
        vars(estimates)["covariance"] = Covariance(state["_root"])

    attributes = {name: state[name] for name in _KEPT_ON_THE_FIT}
    attributes["_estimates"] = estimates
    attributes["_allows_missing"] = False
    attributes["dropped_rows"] = estimates.eta.new_zeros(0, dtype=torch.long)
    return attributes
