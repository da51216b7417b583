"""`glm_path`: the lasso at a sequence of penalties, each started from the last."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.glm.basis import Basis
from torchsecond.glm.fit import check_options, output_dtype, scaled_design
from torchsecond.glm.inputs import read_data
from torchsecond.glm.model import Model
from torchsecond.glm.solvers.lasso_path import default_penalties, null_point, solve_path
from torchsecond.losses.families import Family, Link
from torchsecond.losses.parametric import likelihood_of
from torchsecond.objective.modes import own_modes

_MOST_LABELS = 12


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
    null = null_point(model)
    penalties = default_penalties(model, null) if l1 is None else _read_penalties(l1)
    solved = solve_path(model, null, penalties, progress)
    for problem in solved.problems:
        warnings.warn(problem, stacklevel=3)
    slopes, intercepts = design.coefficients(solved.parameters)
    deviances = solved.deviances
    dtype = output_dtype(X)
    return GLMPath(
        torch.from_numpy(penalties).to(design.device),
        slopes.to(dtype),
        intercepts.to(dtype),
        deviances,
        data.table.names,
    )


def _read_penalties(l1: Any) -> np.ndarray:
    penalties = np.array(l1.tolist() if isinstance(l1, Tensor) else l1, float)
    if penalties.ndim != 1 or not len(penalties) or not ((penalties >= 0) & np.isfinite(penalties)).all():
        raise ValueError(f"l1 must be a sequence of finite penalties >= 0, but is {l1!r}. For one, use fit_glm.")
    return penalties
