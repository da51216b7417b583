"""Says what is wrong with a fit, in terms of the user's data."""

import dataclasses

from torch import Tensor

from torchsecond.core.result import Result, Status
from torchsecond.glm.inputs import Table
from torchsecond.glm.model import Model
from torchsecond.glm.separation import Separation, find_separation

_MOST_NAMES = 10


def diagnosed(result: Result, model: Model, eta: Tensor, table: Table, penalised: bool) -> Result:
    """The optimizer's account, corrected where the model shows the cause."""
    if separation := find_separation(model, eta, penalised):
        return dataclasses.replace(result, status=Status.UNBOUNDED, message=_describe(separation, table))
    return result


def _listed(table: Table, columns: list[int]) -> str:
    more = f" and {len(columns) - _MOST_NAMES} more" if len(columns) > _MOST_NAMES else ""
    return ", ".join(table.names[index] for index in columns[:_MOST_NAMES]) + more


def _describe(separation: Separation, table: Table) -> str:
    kind = "complete" if separation.complete else "partial (quasi-complete)"
    cause = f" by {_listed(table, separation.columns)}" if separation.columns else ""
    return (
        f"The data show {kind} separation: {separation.rows:,} rows are predicted perfectly{cause}, so the "
        "likelihood has no finite maximum. The coefficients concerned are merely large, and their standard errors "
        "mean nothing. Set l2 > 0, or remove the cause."
    )


def problems_of(model: Model, table: Table, eta: Tensor, result: Result, unchecked: bool) -> list[str]:
    problems, design = [], model.basis.original
    if dropped := sorted({*range(len(table.names))} - {*model.basis.kept}):
        problems.append(
            f"These columns are constant or collinear with those before them: {_listed(table, dropped)}. Their "
            "coefficients are set to zero, which leaves the predictions right. Remove them, or set l2 > 0."
        )
    if unchecked:
        problems.append(
            f"X has {design.columns:,} columns, too many to check for collinearity, so the coefficients may not be "
            "unique. Set l2 > 0."
        )
    if model.edges is not None and model.edges.are_touched(eta):
        family, link = model.likelihood
        problems.append(
            f"The {link.name} link has taken a fitted mean to the edge of the {family.name} family's range. The "
            "estimates are the best within it, but their standard errors and p values do not hold there."
        )
    if result.status not in (Status.CONVERGED, Status.CALLBACK):
        problems.append(result.message)
    return problems
