"""Sets aside the modes of the block from which a fit or a step is called."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch

from torchsecond.objective.tf32 import (
    FULL_PRECISION_LAYERS,
    FULL_PRECISION_PRODUCTS,
    may_round_layers,
    may_round_products,
)


@contextmanager
def own_modes() -> Iterator[None]:
    """A fit needs autograd where it asks for it, and its own precision."""
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        if may_round_products():
            stack.enter_context(FULL_PRECISION_PRODUCTS.held())
        yield


class CallersPrecision:
    """An enclosing autocast block, and TF32, are meant for the closure and not for the optimizer's own algebra.

    Attributes:
        closure_needs_digits: once it is set, the closure too runs without TF32.
    """

    def __init__(self, device: torch.device) -> None:
        self._device_type = device.type
        self._has_autocast = torch.is_autocast_enabled(device.type)
        self._rounds_products = may_round_products()
        self._is_tf32_set_aside = False
        self.closure_needs_digits = False

    @property
    def may_round_closure(self) -> bool:
        if self.closure_needs_digits:
            return False
        return self._rounds_products or (self._device_type != "cpu" and may_round_layers())

    def set_aside(self) -> AbstractContextManager[Any]:
        return (
            self._setting_aside() if self._has_autocast or self._rounds_products else nullcontext()
        )

    @contextmanager
    def _setting_aside(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._has_autocast:
                stack.enter_context(torch.autocast(self._device_type, enabled=False))
            if self._rounds_products:
                stack.enter_context(FULL_PRECISION_PRODUCTS.held())
                self._is_tf32_set_aside = True
                stack.callback(setattr, self, "_is_tf32_set_aside", False)
            yield

    def closures_autocast(self) -> AbstractContextManager[Any]:
        return torch.autocast(self._device_type) if self._has_autocast else nullcontext()

    def closures_tf32(self) -> AbstractContextManager[Any]:
        """For the closure, and for a backward pass of it that was put off: two gradients at one point must agree."""
        return FULL_PRECISION_LAYERS.held() if self.closure_needs_digits else self.callers_tf32()

    def callers_tf32(self) -> AbstractContextManager[Any]:
        return FULL_PRECISION_PRODUCTS.released() if self._is_tf32_set_aside else nullcontext()
