"""Turns off TF32, and the like on the CPU, where float32 needs all its digits.

torch may round the factors of a float32 product to ten bits or fewer. That suits a model. But it
would lose the small eigenvalues of JᵀJ, and all the digits of a finite difference.

There are two settings: one for *products* of matrices, and one for *layers*, which are convolutions
and recurrent nets. Each has an *older flag*. Since torch 2.9, each backend also has a *newer flag*
for each kind of operation. Writing an older flag writes its newer ones too, and reading it is an
error while they disagree with it.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, Protocol, TypeVar

import torch

from torchsecond.objective.switches import Switch

_Setting = TypeVar("_Setting")


class _NewerFlag(Protocol):
    fp32_precision: str
    """It is "ieee" for full precision, "none" to follow the parent flag, or a lower precision."""


# Untyped, as the attributes of these modules differ between versions of torch.
_BACKENDS: Any = torch.backends
_HAS_NEWER_FLAGS = hasattr(_BACKENDS.cudnn, "conv")
_PRODUCT_FLAGS: tuple[_NewerFlag, ...] = ()
_LAYER_FLAGS: tuple[_NewerFlag, ...] = ()
if _HAS_NEWER_FLAGS:
    _PRODUCT_FLAGS = (_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul)
    _LAYER_FLAGS = (
        _BACKENDS.cudnn.conv,
        _BACKENDS.cudnn.rnn,
        _BACKENDS.mkldnn.conv,
        _BACKENDS.mkldnn.rnn,
    )


def may_round_products() -> bool:
    """Whether the user's settings let torch round the factors of a float32 product."""
    if FULL_PRECISION_PRODUCTS.is_held:
        return True  # A holder, perhaps in another thread, is hiding the user's settings.
    if _HAS_NEWER_FLAGS:
        return any(map(_allows_rounding, _PRODUCT_FLAGS))
    return torch.get_float32_matmul_precision() != "highest"


def may_round_layers() -> bool:
    """The same for convolutions and recurrent layers, which cuDNN rounds by default."""
    if FULL_PRECISION_LAYERS.is_held:
        return True
    if _HAS_NEWER_FLAGS:
        return any(map(_allows_rounding, _LAYER_FLAGS))
    return _BACKENDS.cudnn.allow_tf32


def _allows_rounding(flag: _NewerFlag) -> bool:
    return flag.fp32_precision not in ("none", "ieee")


@contextmanager
def _full_precision(
    newer_flags: tuple[_NewerFlag, ...],
    read_older: Callable[[], _Setting],
    write_older: Callable[[_Setting], None],
    full_setting: _Setting,
) -> Iterator[None]:
    """Within the block, set the older flag to `full_setting` and the newer ones to match."""
    with ExitStack() as undo:
        # Callbacks run in reverse, so these come after the older flag has overwritten the newer.
        for flag in newer_flags:
            undo.callback(_restore, flag, flag.fp32_precision)
        # The read fails if the user has set only the newer flags. The older one is then left alone.
        with suppress(RuntimeError):
            undo.callback(write_older, read_older())
            write_older(full_setting)
        for flag in newer_flags:
            flag.fp32_precision = "ieee"
        yield


def _restore(flag: _NewerFlag, precision: str) -> None:
    """Make the flag read as `precision` again, by following its parent if that is enough.

    A flag that was not set read as its parent did, and must go on following that parent.
    """
    flag.fp32_precision = "none"
    if flag.fp32_precision != precision:
        flag.fp32_precision = precision


def _full_precision_products() -> AbstractContextManager[None]:
    return _full_precision(
        _PRODUCT_FLAGS,
        read_older=torch.get_float32_matmul_precision,
        write_older=torch.set_float32_matmul_precision,
        full_setting="highest",
    )


def _full_precision_layers() -> AbstractContextManager[None]:
    return _full_precision(
        _LAYER_FLAGS,
        read_older=partial(getattr, _BACKENDS.cudnn, "allow_tf32"),
        write_older=partial(setattr, _BACKENDS.cudnn, "allow_tf32"),
        full_setting=False,
    )


FULL_PRECISION_PRODUCTS = Switch(_full_precision_products)
FULL_PRECISION_LAYERS = Switch(_full_precision_layers)
