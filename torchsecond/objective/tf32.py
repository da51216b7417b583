"""Turns off TF32, and the like on the CPU, where float32 needs all its digits.

torch may round the factors of a float32 product to ten bits or fewer. That suits a model, but not JᵀJ, whose small
eigenvalues it would drown, nor a finite difference. Since torch 2.9 each backend has a flag for each kind of
operation. The older flags remain, and reading one is an error while it disagrees with the newer.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch

from torchsecond.objective.switches import Switch

_BACKENDS: Any = torch.backends
_HAS_NEWER_FLAGS = hasattr(_BACKENDS.cudnn, "conv")
_PRODUCT_FLAGS = (_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul) if _HAS_NEWER_FLAGS else ()
_LAYER_FLAGS = (
    (_BACKENDS.cudnn.conv, _BACKENDS.cudnn.rnn, _BACKENDS.mkldnn.conv, _BACKENDS.mkldnn.rnn)
    if _HAS_NEWER_FLAGS
    else ()
)


def may_round_products() -> bool:
    """Whether the user has asked for that. Another thread may be overriding it just now."""
    if FULL_PRECISION_PRODUCTS.is_held:
        return True
    if not _HAS_NEWER_FLAGS:
        return torch.get_float32_matmul_precision() != "highest"
    return any(map(_rounds, _PRODUCT_FLAGS))


def may_round_layers() -> bool:
    """The same for convolutions and recurrent layers, which cuDNN rounds by default."""
    if FULL_PRECISION_LAYERS.is_held:
        return True
    return any(map(_rounds, _LAYER_FLAGS)) if _HAS_NEWER_FLAGS else _BACKENDS.cudnn.allow_tf32


def _rounds(flag: Any) -> bool:
    return flag.fp32_precision not in ("none", "ieee")


@contextmanager
def _full_precision(
    newer_flags: tuple[Any, ...],
    read_older: Callable[[], Any],
    write_older: Callable[[Any], None],
    full: Any,
) -> Iterator[None]:
    """Set the older flag to `full` and the newer ones to match. Writing the older one also writes the newer."""
    with ExitStack() as undo:
        for flag in newer_flags:
            undo.callback(_restore, flag, flag.fp32_precision)
        with suppress(RuntimeError):  # The user has set only the newer flags.
            undo.callback(write_older, read_older())
            write_older(full)
        for flag in newer_flags:
            flag.fp32_precision = "ieee"
        yield


def _restore(flag: Any, precision: str) -> None:
    """A flag that is not set reads as its parent does, and must go on following it."""
    flag.fp32_precision = "none"
    if flag.fp32_precision != precision:
        flag.fp32_precision = precision


def _full_precision_products() -> Any:
    read = torch.get_float32_matmul_precision
    return _full_precision(_PRODUCT_FLAGS, read, torch.set_float32_matmul_precision, "highest")


def _full_precision_layers() -> Any:
    read = partial(getattr, _BACKENDS.cudnn, "allow_tf32")
    return _full_precision(
        _LAYER_FLAGS, read, partial(setattr, _BACKENDS.cudnn, "allow_tf32"), False
    )


FULL_PRECISION_PRODUCTS = Switch(_full_precision_products)
FULL_PRECISION_LAYERS = Switch(_full_precision_layers)
