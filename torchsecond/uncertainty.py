"""The inverse Hessian, which for a negative log-likelihood is the estimates' covariance.

The Hessian H is formed whole and scaled to a unit diagonal: UHU, with U = diag(1 / √|Hᵢᵢ|). That
keeps the parameters' units out of the test on its eigenvalues. If UHU = VΛVᵀ and every eigenvalue
is clearly positive, the inverse is RRᵀ with R = UVΛ^(−1/2). Otherwise the eigenvectors of the
others show which parameters to name in the error.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product

import torch
from torch import Tensor

from torchsecond.core.options import DEFAULT_MEMORY_LIMIT
from torchsecond.core.preserved import preserved
from torchsecond.curvature.hessian import Hessian
from torchsecond.objective.closure import Closure, Recording
from torchsecond.objective.modes import own_modes
from torchsecond.objective.objective import Objective
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.tf32 import FULL_PRECISION_LAYERS
from torchsecond.objective.traits import ClosureTraits

# An eigenvalue of UHU counts as zero within this many times its expected error, which is the
# largest eigenvalue times the relative error of the entries.
_ZERO_EIGENVALUE_MARGIN = 20
# A parameter's weight is the sum of its squared entries in the eigenvectors whose eigenvalues are
# not positive. An error message names it if that is at least this share of the largest weight.
_MIN_SHARE_TO_BE_NAMED = 0.01
# Keeps an error message short. Further parameters are only counted.
_MAX_NAMES_IN_MESSAGE = 10

_Params = Tensor | Iterable[Tensor | tuple[object, Tensor]] | Mapping[str, Tensor]
"""One tensor or several. Several may have names, in pairs (name, tensor) or in a mapping."""


def inverse_hessian(closure: Closure, params: _Params) -> Tensor:
    """The exact inverse Hessian of the closure's loss, in the flattened parameters where they are.

    For a summed negative log-likelihood at its minimum, it is the estimates' covariance. The
    parameters and their `.grad` are left as they were. Frozen parameters are left out.

    Args:
        closure: returns the loss.
        params: a tensor, several, or named ones as from `named_parameters()`. If none requires a
            gradient, as with the `x` that `minimize` returns, all of them count.

    Raises:
        ValueError: if the Hessian is not positive definite. It names the parameters concerned.

    Example:
        >>> mean, y = torch.tensor([2.0]), torch.tensor([1.0, 3.0, 1.5, 2.5])
        >>> ts.inverse_hessian(lambda: (y - mean).square().sum() / 2, [mean]).item()
        0.25
    """
    if not callable(closure):
        raise TypeError("inverse_hessian takes the closure first and the parameters second.")
    names = _names_by_tensor(params)
    with own_modes(), FULL_PRECISION_LAYERS.held(), _requiring_gradients(list(names)):
        parameters = FlatParameters([{"params": list(names)}])
        if parameters.size**2 * parameters.dtype.itemsize > DEFAULT_MEMORY_LIMIT:
            raise ValueError(
                f"The Hessian of {parameters.size:,} parameters takes more than 1 GiB. Pass only "
                "those whose covariance you need, such as the last layer's."
            )
        matrix, entry_error = _dense_hessian(closure, parameters)
        labels = [
            label for tensor in parameters.tensors for label in _labels(names[tensor], tensor)
        ]
        return _inverse(matrix, entry_error, labels)


def _names_by_tensor(params: _Params) -> dict[Tensor, str]:
    """Check the tensors, and name each for error messages. One without a name is "params[i]"."""
    if isinstance(params, Tensor):
        return _names_by_tensor({"params": params})
    entries = params.items() if isinstance(params, Mapping) else params
    names = {}
    for position, entry in enumerate(entries):
        name, tensor = entry if isinstance(entry, tuple) else (f"params[{position}]", entry)
        if not isinstance(tensor, Tensor):
            raise TypeError(
                f"params must hold the tensors that the closure uses, but {name} is no tensor."
            )
        if not tensor.is_leaf:
            raise ValueError(
                f"{name} is computed from other tensors. Detach it, and let the closure use that."
            )
        names[tensor] = f"{name}"
    return names


@contextmanager
def _requiring_gradients(tensors: list[Tensor]) -> Iterator[None]:
    """If no tensor requires a gradient, let all that can have one require it within the block."""
    switched = [] if any(tensor.requires_grad for tensor in tensors) else tensors
    try:
        for tensor in switched:
            tensor.requires_grad_(tensor.is_floating_point() or tensor.is_complex())
        yield
    finally:
        for tensor in switched:
            tensor.requires_grad_(False)


def _dense_hessian(closure: Closure, parameters: FlatParameters) -> tuple[Tensor, float]:
    """The Hessian as (n, n), and the expected relative error of its entries."""
    with preserved(parameters):
        objective = Objective(
            closure, parameters, ranks=Ranks(), traits=ClosureTraits(), recording=Recording()
        )
        # With notes, autograd's products are checked against differences of gradients.
        hessian = Hessian(objective, objective.start(), notes={})
        # `accuracy` is a generous tolerance: the square root of the expected error.
        return hessian.dense(), hessian.accuracy**2


def _labels(name: str, tensor: Tensor) -> Iterator[str]:
    """A label for each of the tensor's entries in the flat vector, such as "w[0, 1].real"."""
    suffixes = (".real", ".imag") if tensor.is_complex() else ("",)
    for index in product(*map(range, tensor.shape)):
        subscript = str(list(index)) if index else ""
        for suffix in suffixes:
            yield f"{name}{subscript}{suffix}"


def _inverse(matrix: Tensor, entry_error: float, labels: list[str]) -> Tensor:
    """Invert the (n, n) Hessian, or raise a ValueError unless it is clearly positive definite.

    Args:
        entry_error: the relative error of its entries.
        labels: a name for each of its rows.
    """
    is_finite = matrix.isfinite().all(1)
    if not is_finite.all():
        raise ValueError(
            f"The Hessian is not finite in {_listed(labels, ~is_finite)}. The loss has no second "
            "derivative there, as on the edge of its domain. Leave those parameters out."
        )
    diagonal = matrix.diagonal().abs()
    units = torch.where(diagonal > 0, diagonal.rsqrt(), 1)
    eigenvalues, eigenvectors = torch.linalg.eigh(matrix * units * units[:, None])
    rounding = _ZERO_EIGENVALUE_MARGIN * entry_error * eigenvalues.abs().max()
    is_not_positive = eigenvalues <= rounding
    if not is_not_positive.any():
        root = units[:, None] * eigenvectors * eigenvalues.rsqrt()
        return root @ root.mT

    weights = eigenvectors[:, is_not_positive].square().sum(1)
    concerned = _listed(labels, weights >= _MIN_SHARE_TO_BE_NAMED * weights.max())
    if eigenvalues[0] < -rounding:
        raise ValueError(
            f"The Hessian is not positive definite: the loss curves downwards along {concerned}, "
            "so this is no minimum. Fit to convergence first."
        )
    raise ValueError(
        f"The Hessian is not positive definite: the loss is flat along {concerned}, so the data "
        "do not determine them. Fix or remove one."
    )


def _listed(labels: list[str], is_chosen: Tensor) -> str:
    """The labels for which the (n,) booleans are true, as text for a message."""
    chosen = [label for label, flag in zip(labels, is_chosen.tolist()) if flag]
    text = ", ".join(chosen[:_MAX_NAMES_IN_MESSAGE])
    unnamed_count = len(chosen) - _MAX_NAMES_IN_MESSAGE
    if unnamed_count > 0:
        text += f" and {unnamed_count:,} more"
    return text
