"""Calls the user's function for one curve, with the kind of arrays that it works on.

Nothing but a call shows which kind that is. So `find_convention` tries each in turn at the start,
beginning with torch, which alone gives exact derivatives.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsecond.curves.xdata import Form, X, map_x

Function = Callable[..., object]
"""The user's f or `jac`. It takes x and then each parameter, and what it returns is checked."""

# Methods by which a number leaves autograd's graph, to be used by NumPy or `math`.
_LEAVING_TORCH = {"__array__", "numpy", "__float__", "__complex__", "item", "tolist"}


class Library(Enum):
    """What the function is given."""

    TORCH = "torch"
    """Tensors, of which the parameters may have a graph."""
    NUMPY = "numpy"
    """Arrays and scalars in float64, as SciPy gives them."""
    MIXED = "mixed"
    """Tensors without a graph that NumPy accepts, for a function that uses both libraries."""


class Convention(NamedTuple):
    """How to call a function: with which library's arrays, and with which form of xdata."""

    library: Library
    form: Form


class ShapeError(ValueError):
    """The function ran, but what it returned does not match the data."""


def call(f: Function, library: Library, x: X, params: Tensor) -> Tensor:
    """f(x, *params), as a tensor on the parameters' device. `params` is (P,) or (P, M)."""
    if library is Library.TORCH:
        output = f(x, *params.unbind())
    elif library is Library.NUMPY:
        output = f(map_x(to_numpy, x), *to_numpy(params).copy())
    else:
        output = f(map_x(_mixed, x), *_mixed(params.detach().clone()).unbind())
    return _output_as_tensor(output, params)


def to_numpy(tensor: Tensor) -> np.ndarray:
    """On the host and without a graph, with float32 widened to float64."""
    array = tensor.numpy(force=True)
    return array.astype(np.float64) if array.dtype == np.float32 else array


def numeric_array(output: object) -> np.ndarray:
    """What a function returned, as real or complex numbers in double precision."""
    if output is None:
        raise TypeError("f returned None. Return the values of the curve.")
    array = np.asarray(output)
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def find_convention(
    f: Function,
    x_by_form: Mapping[Form, X],
    params: Tensor,
    check_output: Callable[[Tensor], None],
) -> tuple[Convention, Tensor]:
    """The first way of calling f that works for one curve, and its output.

    Args:
        x_by_form: that curve's xdata in each of its forms, in the order in which to try them.
        params: (P,).
        check_output: raises a `ShapeError` if the output does not suit the data.

    Raises:
        If none works, the error of the call that got furthest.
    """
    errors = []
    for convention in _conventions(list(x_by_form)):
        try:
            with warnings.catch_warnings(action="ignore"):  # A wrong guess may cause any.
                output = _try(f, convention.library, x_by_form[convention.form], params)
            check_output(output)
        except Exception as error:
            errors.append(error)
        else:
            return convention, output
    raise min(errors, key=_rank)


def _conventions(forms: Sequence[Form]) -> Iterator[Convention]:
    """Each library with each form of xdata that suits it, in the order in which to try them."""
    # Tensors for parameters beside a pandas object would be neither one library nor the other.
    tensor_forms = [form for form in forms if form is not Form.ORIGINAL] or forms
    numpy_forms = list(forms)
    if Form.COLUMNS in forms and Form.ARRAY in forms:
        numpy_forms.reverse()  # SciPy hands a table over as it is.
    yield from (Convention(Library.TORCH, form) for form in tensor_forms)
    yield from (Convention(Library.NUMPY, form) for form in numpy_forms)
    yield from (Convention(Library.MIXED, form) for form in tensor_forms)


def _try(f: Function, library: Library, x: X, params: Tensor) -> Tensor:
    """As `call`, but with `Library.TORCH` it raises `_LeavesTorch` unless f stays in torch."""
    if library is not Library.TORCH:
        return call(f, library, x, params)
    with torch.enable_grad():
        arguments = params.clone().requires_grad_().unbind()
        with _StaysInTorch():
            output = f(x, *arguments)
    if isinstance(output, list | tuple) and all(isinstance(entry, Tensor) for entry in output):
        raise _LeavesTorch("f returns a list of tensors")
    if not isinstance(output, Tensor):
        raise _LeavesTorch("f returns no tensor")
    return output.detach()


def _rank(error: Exception) -> int:
    """Lowest for the error that says most about f, and least about a wrong guess of its library."""
    if isinstance(error, ShapeError):
        return 0
    if isinstance(error, _LeavesTorch):
        return 3
    names_a_library = any(word in str(error).lower() for word in ("tensor", "numpy"))
    return 2 if names_a_library else 1


def _output_as_tensor(output: object, params: Tensor) -> Tensor:
    if isinstance(output, _MixedTensor):
        return output.as_subclass(Tensor)
    if isinstance(output, Tensor):
        return output
    return torch.tensor(numeric_array(output), device=params.device)


class _LeavesTorch(TypeError):
    """f ran on tensors, but autograd could not follow it. Another library should be tried."""


class _StaysInTorch(TorchFunctionMode):
    """Refuses what would silently cut the graph, such as `math.exp` of a parameter."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _LEAVING_TORCH and args[0].requires_grad:
            raise _LeavesTorch("f takes a parameter out of torch")
        return func(*args, **(kwargs or {}))


class _MixedTensor(Tensor):
    """A tensor that NumPy's operators and functions accept, and return."""

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Tensor:
        arrays = [map_x(to_numpy, each) for each in inputs]
        result = getattr(ufunc, method)(*arrays, **options)
        return _mixed(torch.as_tensor(result, device=self.device))


def _mixed(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(_MixedTensor)
