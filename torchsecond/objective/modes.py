"""Keeps the caller's autocast, TF32 and grad mode out of the library's own algebra.

A user who calls `step` under autocast, or with TF32 on, means those for the model. The optimizer's
products and factorisations need every digit. So both are turned off for the length of the call, and
turned on again around the user's own code.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch

from torchsecond.objective.tf32 import (
    FULL_PRECISION_LAYERS,
    FULL_PRECISION_PRODUCTS,
    may_round_layers,
    may_round_products,
)


@contextmanager
def own_modes() -> Iterator[None]:
    """The modes for a fit, such as `fit_glm`, whatever the caller's are.

    Autocast and TF32 products are off. Autograd is off too, but can be enabled, which it cannot
    under `inference_mode`.
    """
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        if may_round_products():
            stack.enter_context(FULL_PRECISION_PRODUCTS.held())
        yield


class CallersPrecision:
    """The autocast and TF32 settings under which `step` or `minimize` was called.

    `set_aside` turns them off. Within its block, the other contexts turn them on again.

    Attributes:
        forbids_tf32: whether the closure too must run without TF32. The loop sets this when TF32's
            rounding may have ended progress.
    """

    def __init__(self, device: torch.device) -> None:
        self._device_type = device.type
        self._has_autocast = torch.is_autocast_enabled(device.type)
        self._has_tf32_products = may_round_products()
        self._is_tf32_set_aside = False
        self.forbids_tf32 = False

    @property
    def closure_may_use_tf32(self) -> bool:
        """Whether the settings let the closure's products, or its layers on a GPU, use TF32."""
        if self.forbids_tf32:
            return False
        return self._has_tf32_products or (self._device_type != "cpu" and may_round_layers())

    def set_aside(self) -> AbstractContextManager[object]:
        """The context for the optimizer's own work."""
        if self._has_autocast or self._has_tf32_products:
            return self._setting_aside()
        return nullcontext()  # It is cheaper than a generator, and this is the usual case.

    @contextmanager
    def _setting_aside(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._has_autocast:
                stack.enter_context(torch.autocast(self._device_type, enabled=False))
            if self._has_tf32_products:
                stack.enter_context(FULL_PRECISION_PRODUCTS.held())
                self._is_tf32_set_aside = True
            try:
                yield
            finally:
                self._is_tf32_set_aside = False

    def closures_autocast(self) -> AbstractContextManager[object]:
        """The caller's autocast, for a closure call."""
        return torch.autocast(self._device_type) if self._has_autocast else nullcontext()

    def closures_tf32(self) -> AbstractContextManager[object]:
        """The TF32 setting for a closure call.

        A deferred backward pass needs it too, so that two gradients at one point agree. To forbid
        TF32, only the layers need a change, as `set_aside` has already turned it off for products.
        """
        return FULL_PRECISION_LAYERS.held() if self.forbids_tf32 else self.callers_tf32()

    def callers_tf32(self) -> AbstractContextManager[object]:
        """The caller's TF32 setting, even if the closure may not use it. It is for callbacks."""
        return FULL_PRECISION_PRODUCTS.released() if self._is_tf32_set_aside else nullcontext()
