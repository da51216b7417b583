"""Says what is wrong with a fit, in terms of the user's data."""

import dataclasses

from torch import Tensor

from torchsecond.core.result import Result, Status
from torchsecond.glm.model import Model
from torchsecond.glm.separation import find_separation
from torchsecond.tables.table import Table

_MAX_LISTED_NAMES = 10


def diagnosed(
    result: Result,
    model: Model,
    eta: Tensor,
    table: Table,
    is_penalised: bool,
) -> Result:
    """The solver's account, corrected if the data are separated."""
    separation = find_separation(model, eta, is_penalised)
    if separation is None:
        return result
    kind = "complete" if separation.complete else "partial (quasi-complete)"
    cause = f" by {_listed(table, separation.columns)}" if separation.columns else ""
    message = (
        f"The data show {kind} separation: {separation.rows:,} rows are predicted perfectly"
        f"{cause}, so the likelihood has no finite maximum. The coefficients concerned are merely "
        "large, and their standard errors mean nothing. Set l2 > 0, or remove the cause."
    )
    return dataclasses.replace(result, status=Status.UNBOUNDED, message=message)


def problems_of(
    model: Model,
    table: Table,
    eta: Tensor,
    result: Result,
    is_unchecked: bool,
) -> list[str]:
    """What to warn of. `is_unchecked` says that the columns may depend on each other unnoticed."""
    problems = []
    if dropped := dropped_columns(model, table):
        problems.append(
            "These columns are constant or collinear with those before them: "
            f"{_listed(table, dropped)}. Their coefficients are set to zero, which leaves the "
            "predictions right. Remove them, or set l2 > 0."
        )
    if is_unchecked:
        problems.append(
            f"{width_of(table)}, too many to check for collinearity, so the coefficients may not "
            "be unique. Set l2 > 0."
        )
    if model.edges is not None and model.edges.are_touched(eta):
        family, link = model.likelihood
        problems.append(
            f"The {link.name} link has taken a fitted mean to the edge of the {family.name} "
            "family's range. The estimates are the best within it, but their standard errors and "
            "p values do not hold there."
        )
    if result.status not in (Status.CONVERGED, Status.CALLBACK):
        problems.append(result.message)
    return problems


def dropped_columns(model: Model, table: Table) -> list[int]:
    return sorted(set(range(len(table.names))) - set(model.basis.kept))


def width_of(table: Table) -> str:
    """A clause on how wide the design is, which names the factor that is most to blame."""
    clause = f"X has {len(table.names):,} columns"
    widest = max(table.coding or (), key=lambda code: code.width, default=None)
    if widest is None or widest.width < 2:
        return clause
    return f"{clause} ({widest.width:,} for the levels of column {widest.name!r})"


def _listed(table: Table, columns: list[int]) -> str:
    names = ", ".join(table.names[index] for index in columns[:_MAX_LISTED_NAMES])
    if len(columns) > _MAX_LISTED_NAMES:
        return f"{names} and {len(columns) - _MAX_LISTED_NAMES} more"
    return names
