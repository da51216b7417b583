"""`glm_path`: the lasso at a sequence of penalties, each started from the last."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsecond.core.options import FLAG, one_of
from torchsecond.glm.basis import Basis
from torchsecond.glm.data import Inputs, read_data
from torchsecond.glm.fit import output_dtype, read_penalty, scaled_design
from torchsecond.glm.model import Model
from torchsecond.glm.prediction import read_rows
from torchsecond.glm.solvers.lasso_path import default_penalties, null_point, solve_path
from torchsecond.losses.families import LINKS, Family, Link
from torchsecond.losses.parametric import likelihood_of
from torchsecond.objective.modes import own_modes
from torchsecond.plotting import Destination, axes_to_draw_on, finish_plot
from torchsecond.tables.arrays import on_host
from torchsecond.tables.caller import warn_caller
from torchsecond.tables.new_rows import Schema

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A legend with more entries would cover the plot.
_MAX_LABELS = 12


@dataclass(frozen=True)
class _Prediction:
    """What a path needs in order to predict, beside its coefficients. It keeps no data."""

    schema: Schema
    had_offset: bool
    link: Link | str | None
    """A built-in link's name, or the user's link; None if that was lost in a pickle."""

    def __reduce__(self) -> tuple[object, ...]:
        """A link made of lambdas cannot be pickled, which must not cost the user the path."""
        link = self.link
        try:
            pickle.dumps(link)
        except (pickle.PicklingError, AttributeError):
            link = None
        return _Prediction, (self.schema, self.had_offset, link)

    def __deepcopy__(self, memo: dict[int, object]) -> "_Prediction":
        """It never changes, and a copy through `__reduce__` could lose the link."""
        return self


@dataclass(frozen=True)
class GLMPath:
    """One entry, or one row, for each penalty. `coef` has a column for each of `names`.

    `dropped_rows` holds the positions of the rows that `missing="drop"` left out.

    Example:
        >>> path = ts.glm_path(torch.eye(2), [3.0, 1.0], l1=[2.0, 0.5], intercept=False)
        >>> path.predict(torch.eye(2)).tolist()
        [[1.0, 0.0], [2.5, 0.5]]
    """

    l1: Tensor
    coef: Tensor
    intercept: Tensor
    deviance: Tensor
    names: list[str]
    dropped_rows: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.long))
    _prediction: _Prediction | None = field(default=None, repr=False)

    def __setstate__(self, state: dict[str, object]) -> None:
        """An earlier release pickled neither `dropped_rows` nor `_prediction`."""
        vars(self).update(state)
        vars(self).setdefault("dropped_rows", self.l1.new_zeros(0, dtype=torch.long))

    def predict(self, X: object, offset: object = None, kind: str = "response") -> Tensor:
        """As a fit's `predict`, at every penalty: (penalties, rows)."""
        one_of("response", "link").check("kind", kind)
        prediction = self._prediction
        if prediction is None:
            raise ValueError(
                "This path was saved by a release that kept neither its link nor the coding of its "
                "columns, so it cannot predict. Run glm_path again."
            )
        if X is None:
            raise ValueError("A path keeps no data, so it needs X. Pass the rows to predict for.")
        rows = read_rows(prediction.schema, X, offset, prediction.had_offset)
        eta = rows.predictors(self.coef, self.intercept)
        if kind == "link":
            return eta.to(self.coef.dtype)
        if prediction.link is None:
            raise ValueError(
                'The link of this path could not be pickled. Use kind="link" and apply its '
                "inverse, or make the link of named functions."
            )
        link = LINKS[prediction.link] if isinstance(prediction.link, str) else prediction.link
        return link.inverse(eta).to(self.coef.dtype)

    def plot(self, ax: "Axes | None" = None, path: Destination = None) -> "Axes":
        """Draw each coefficient against the penalty, and return the axes.

        Args:
            ax: matplotlib's axes; a new figure's if None.
            path: a file to save the figure to.
        """
        ax = axes_to_draw_on(ax)
        lines = ax.plot(self.l1.cpu(), self.coef.cpu())
        # Those that are off zero at the most penalties entered the model first.
        by_entry = self.coef.count_nonzero(0).argsort(descending=True, stable=True)
        earliest = by_entry[:_MAX_LABELS].tolist()
        ax.legend(
            [lines[index] for index in earliest],
            [self.names[index] for index in earliest],
            fontsize="small",
        )
        ax.set(xscale="log", xlabel="l1", ylabel="coefficient")
        ax.xaxis.set_inverted(True)
        return finish_plot(ax, path)


@own_modes()
def glm_path(
    X: object,
    y: object,
    family: Family | str = "gaussian",
    link: Link | str | None = None,
    *,
    l1: Sequence[float] | Tensor | None = None,
    weights: object = None,
    offset: object = None,
    l2: float = 0.0,
    intercept: bool = True,
    missing: str = "raise",
    theta: float | None = None,
    power: float | None = None,
    progress: bool = False,
) -> GLMPath:
    """`fit_glm` at each penalty in `l1`.

    By default these are 100, falling geometrically from the least that zeroes every coefficient.
    The other arguments are `fit_glm`'s. A negative binomial needs its `theta`.

    Example:
        >>> X = torch.eye(3)
        >>> ts.glm_path(X, [3.0, 2.0, 1.0], l1=[2.5, 0.5], intercept=False).coef.tolist()
        [[0.5, 0.0, 0.0], [2.5, 1.5, 0.5]]
    """
    if family == "negative_binomial" and theta is None:
        raise ValueError("glm_path needs theta for the negative binomial. Take it from fit_glm.")
    likelihood = likelihood_of(family, link, theta, power)
    l2 = read_penalty("l2", l2)
    FLAG.check("intercept", intercept)
    intercept = bool(intercept)
    inputs = Inputs(X, y, weights, offset)
    data = read_data(inputs, likelihood, intercept, missing, is_penalised=True)
    design = scaled_design(data, intercept, l2, robust=False)
    model = Model(Basis.plain(design), data.observations, likelihood, l2)

    null = null_point(model)
    penalties = default_penalties(model, null) if l1 is None else _read_penalties(l1)
    solved = solve_path(model, null, penalties, progress)
    for problem in solved.problems:
        warn_caller(problem)

    slopes, intercepts = design.coefficients(solved.parameters)
    prediction = _Prediction(
        schema=Schema.of(data.table, allows_missing=missing == "drop"),
        had_offset=offset is not None,
        link=likelihood.link_name or likelihood.link,
    )
    return GLMPath(
        l1=torch.from_numpy(penalties).to(design.device),
        coef=slopes.to(output_dtype(X)),
        intercept=intercepts.to(output_dtype(X)),
        deviance=solved.deviances,
        names=data.table.names,
        dropped_rows=data.dropped_rows,
        _prediction=prediction,
    )


def _read_penalties(l1: object) -> np.ndarray:
    penalties = np.array(on_host(l1), float)
    are_valid = ((penalties >= 0) & np.isfinite(penalties)).all()
    if penalties.ndim != 1 or not len(penalties) or not are_valid:
        raise ValueError(
            f"l1 must be a sequence of finite penalties >= 0, but is {l1!r}. For one, use fit_glm."
        )
    return penalties
