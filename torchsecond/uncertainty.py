"""The inverse Hessian, which for a negative log-likelihood is the estimates' covariance."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.options import DEFAULT_MEMORY_LIMIT
from torchsecond.curvature.hessian import Hessian
from torchsecond.objective.closure import Closure, Recording
from torchsecond.objective.modes import own_modes
from torchsecond.objective.objective import Objective
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.tf32 import FULL_PRECISION_LAYERS
from torchsecond.objective.traits import ClosureTraits

# At a unit diagonal, an eigenvalue is rounding if its share of the largest is below this many
# times the relative error of the entries.
_FLAT_IN_ERRORS = 20
# A parameter is named if it has this share of the largest part in the faulty directions.
_LEAST_NAMED_SHARE = 0.01
_MOST_NAMED = 10


def inverse_hessian(
    closure: Closure, params: Iterable[Any] | Mapping[str, Tensor] | Tensor
) -> Tensor:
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
        parameters.frozen.clear()  # Or the objective would clear their gradients.
        if parameters.size**2 * parameters.dtype.itemsize > DEFAULT_MEMORY_LIMIT:
            raise ValueError(
                f"The Hessian of {parameters.size:,} parameters takes more than 1 GiB. Pass only "
                "those whose covariance you need, such as the last layer's."
            )
        matrix, error = _dense_hessian(closure, parameters)
        labels = [
            label for tensor in parameters.tensors for label in _labels(names[tensor], tensor)
        ]
        return _inverse(matrix, error, labels)


def _names_by_tensor(params: Iterable[Any] | Mapping[str, Tensor] | Tensor) -> dict[Tensor, str]:
    if isinstance(params, Tensor):
        return _names_by_tensor({"params": params})
    names = {}
    for position, entry in enumerate(params.items() if isinstance(params, Mapping) else params):
        name, tensor = entry if isinstance(entry, tuple) else (f"params[{position}]", entry)
        if not isinstance(tensor, Tensor):
            raise TypeError(
                f"params must hold the tensors that the closure uses, but {name} is no tensor."
            )
        if not tensor.is_leaf:
            raise ValueError(
                f"{name} is computed from other tensors. Detach it, and let the closure use that."
            )
        names[tensor] = name
    return names


@contextmanager
def _requiring_gradients(tensors: list[Tensor]) -> Iterator[None]:
    """Turns gradients on for the block if no tensor requires one."""
    switched = [] if any(tensor.requires_grad for tensor in tensors) else tensors
    try:
        for tensor in switched:
            tensor.requires_grad_(tensor.is_floating_point() or tensor.is_complex())
        yield
    finally:
        for tensor in switched:
            tensor.requires_grad_(False)


def _dense_hessian(closure: Closure, parameters: FlatParameters) -> tuple[Tensor, float]:
    """The Hessian, and the relative error of its entries."""
    objective = Objective(
        closure, parameters, ranks=Ranks(), traits=ClosureTraits(), recording=Recording()
    )
    x = parameters.read()
    gradients = [tensor.grad for tensor in parameters.tensors]
    try:
        hessian = Hessian(objective, objective.start(), notes={})
        # `accuracy` is a generous tolerance: the square root of the expected error.
        return hessian.dense(), hessian.accuracy**2
    finally:
        parameters.write(x)
        for tensor, gradient in zip(parameters.tensors, gradients):
            tensor.grad = gradient


def _labels(name: str, tensor: Tensor) -> Iterator[str]:
    """For each of its entries in the flat vector."""
    parts = (".real", ".imag") if tensor.is_complex() else ("",)
    for index in product(*map(range, tensor.shape)):
        yield from (f"{name}{list(index) or ''}{part}" for part in parts)


def _inverse(matrix: Tensor, error: float, labels: list[str]) -> Tensor:
    """By the eigenvectors of the matrix scaled to a unit diagonal, so that units do not matter."""
    is_finite = matrix.isfinite().all(1)
    if not is_finite.all():
        raise ValueError(
            f"The Hessian is not finite in {_listed(labels, ~is_finite)}. The loss has no second "
            "derivative there, as on the edge of its domain. Leave those parameters out."
        )
    diagonal = matrix.diagonal().abs()
    units = torch.where(diagonal > 0, diagonal.rsqrt(), 1)
    values, vectors = torch.linalg.eigh(matrix * units * units[:, None])
    rounding = _FLAT_IN_ERRORS * error * values.abs().max()
    is_faulty = values <= rounding
    if not is_faulty.any():
        root = units[:, None] * vectors * values.rsqrt()
        return root @ root.mT

    parts = vectors[:, is_faulty].square().sum(1)
    concerned = _listed(labels, parts >= _LEAST_NAMED_SHARE * parts.max())
    if values[0] < -rounding:
        raise ValueError(
            f"The Hessian is not positive definite: the loss curves downwards along {concerned}, "
            "so this is no minimum. Fit to convergence first."
        )
    raise ValueError(
        f"The Hessian is not positive definite: the loss is flat along {concerned}, so the data "
        "do not determine them. Fix or remove one."
    )


def _listed(labels: list[str], is_chosen: Tensor) -> str:
    chosen = [label for label, flag in zip(labels, is_chosen.tolist()) if flag]
    rest = f" and {len(chosen) - _MOST_NAMED:,} more" if len(chosen) > _MOST_NAMED else ""
    return ", ".join(chosen[:_MOST_NAMED]) + rest
