"""`glm_path`: the lasso at a sequence of penalties, each started from the last."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsecond.glm.basis import Basis
from torchsecond.glm.fit import check_options, output_dtype, scaled_design
from torchsecond.glm.inputs import read_data
from torchsecond.glm.lasso import QuadraticLasso
from torchsecond.glm.model import Model
from torchsecond.glm.solve import Settings, solve
from torchsecond.glm.starts import find_start
from torchsecond.losses.families import Family, Link
from torchsecond.losses.parametric import likelihood_of
from torchsecond.objective.modes import own_modes

# As in glmnet: this many penalties, down to this share of the first; the larger share if columns outnumber rows.
_PENALTIES, _LEAST_SHARE, _LEAST_SHARE_IF_WIDE = 100, 1e-4, 1e-2
_MOST_WHOLE_COLUMNS, _MOST_LABELS = 2000, 12


@dataclass(frozen=True)
class GLMPath:
    """One entry, or one row, for each penalty. `coef` has a column for each of `names`."""

    l1: Tensor
    coef: Tensor
    intercept: Tensor
    deviance: Tensor
    names: list[str]

    def plot(self, ax: Any = None, path: Any = None) -> Any:
        """Draw each coefficient against the penalty, on `ax` or a new figure; save it to `path`; return the axes."""
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plot needs matplotlib. Install it with `pip install matplotlib`.") from error
        ax = ax or pyplot.subplots(figsize=(8, 5), layout="constrained")[1]
        lines = ax.plot(self.l1.cpu(), self.coef.cpu())
        earliest = self.coef.count_nonzero(0).argsort(descending=True, stable=True)[:_MOST_LABELS].tolist()
        ax.legend([lines[index] for index in earliest], [self.names[index] for index in earliest], fontsize="small")
        ax.set(xscale="log", xlabel="l1", ylabel="coefficient")
        ax.xaxis.set_inverted(True)
        ax.grid(alpha=0.3)
        if path is not None:
            ax.figure.savefig(path, dpi=120)
        return ax


@own_modes()
def glm_path(
    X: Any,
    y: Any,
    family: Family | str = "gaussian",
    link: Link | str | None = None,
    *,
    l1: Sequence[float] | Tensor | None = None,
    weights: Any = None,
    offset: Any = None,
    l2: float = 0.0,
    intercept: bool = True,
    theta: float | None = None,
    power: float | None = None,
    progress: bool = False,
) -> GLMPath:
    """`fit_glm` at each penalty in `l1`: by default 100, falling geometrically from the least that zeroes all.

    The other arguments are `fit_glm`'s. A negative binomial needs its `theta`.

    Example:
        >>> X = torch.eye(3)
        >>> ts.glm_path(X, [3.0, 2.0, 1.0], l1=[2.5, 0.5], intercept=False).coef.tolist()
        [[0.5, 0.0, 0.0], [2.5, 1.5, 0.5]]
    """
    if family == "negative_binomial" and theta is None:
        raise ValueError("glm_path needs theta for the negative binomial. Take it from fit_glm's `theta`.")
    likelihood, (l2, _, intercept) = likelihood_of(family, link, theta, power), check_options(l2, 0, intercept)
    data = read_data(X, y, weights, offset, None, likelihood, intercept)
    design = scaled_design(data, intercept, l2, robust=False)
    model = Model(Basis.plain(design), data.observations, likelihood, l2)
    null = _null_fit(model)
    eta = model.predictor(null)
    gradient = design.transposed(model.slopes(eta)).addcmul_(model.ridge, null)
    penalties = _default_penalties(model, gradient) if l1 is None else _read_penalties(l1)
    quadratic = None
    if model.is_least_squares:
        whole = design.size <= min(design.rows, _MOST_WHOLE_COLUMNS)
        quadratic = QuadraticLasso(model, null, gradient, model.data.weights, whole)
    solutions, latest, order = null.new_empty(len(penalties), design.size), null, np.argsort(-penalties).tolist()
    for index in tqdm(order, desc="glm_path") if progress else order:
        if quadratic is not None:
            latest = quadratic.solve(model.per_parameter(penalties[index], 1))
        else:
            latest, result = solve(model, latest, Settings(float(penalties[index]), False))
            if not result.converged:
                warnings.warn(f"At l1={penalties[index]:g}: {result.message}", stacklevel=3)
        solutions[index] = latest
    slopes, intercepts = design.coefficients(solutions)
    etas = (design.matrix @ part.mT for part in slopes.split(16))
    shifts = (part + design.hidden_shift(some) for part, some in zip(intercepts.split(16), slopes.split(16)))
    deviances = torch.cat(
        [model.deviances(eta.mT + shift[:, None] + model.data.offset).sum(1) for eta, shift in zip(etas, shifts)]
    )
    dtype = output_dtype(X)
    return GLMPath(
        torch.from_numpy(penalties).to(null.device), slopes.to(dtype), intercepts.to(dtype), deviances, data.table.names
    )


def _null_fit(model: Model) -> Tensor:
    """The intercept alone, if that is a valid model."""
    design, start = model.design, find_start(model)
    if not design.intercept or start[: design.columns].any():
        return start
    alone = Model(Basis.plain(design.part(start[:0].long())), model.data, model.likelihood, 0.0)
    return torch.cat([start[:-1], solve(alone, start[-1:], Settings(0.0, False))[0]])


def _default_penalties(model: Model, gradient: Tensor) -> np.ndarray:
    design = model.design
    largest = float((gradient[: design.columns] * design.scale).abs().max()) if design.columns else 0.0
    if not largest > 0:
        raise ValueError("No column of X explains anything of y, so there is no path. Check that y varies.")
    return largest * np.geomspace(1, _LEAST_SHARE if design.rows > design.columns else _LEAST_SHARE_IF_WIDE, _PENALTIES)


def _read_penalties(l1: Any) -> np.ndarray:
    penalties = np.array(l1.tolist() if isinstance(l1, Tensor) else l1, float)
    if penalties.ndim != 1 or not len(penalties) or not ((penalties >= 0) & np.isfinite(penalties)).all():
        raise ValueError(f"l1 must be a sequence of finite penalties >= 0, but is {l1!r}. For one, use fit_glm.")
    return penalties
