"""Changes torch's global settings for the length of a block, safely across threads.

A plain "save, set, restore" fails if the blocks of two threads overlap. The second thread saves the
first one's setting, and restores it last. A `Switch` counts its holders instead.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel


class Switch:
    """A global setting that the first holder makes and the last one undoes.

    Args:
        setting: returns a context that makes the setting on entry and undoes it on exit.
    """

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = ExitStack()

    @property
    def is_held(self) -> bool:
        """Whether any thread holds it."""
        return self._holders > 0

    @contextmanager
    def held(self) -> Iterator[None]:
        """The setting is in force within the block."""
        self._hold()
        try:
            yield
        finally:
            self._release()

    @contextmanager
    def released(self) -> Iterator[None]:
        """Let go within a `held` block. The setting stays in force if there are other holders."""
        self._release()
        try:
            yield
        finally:
            self._hold()

    def _hold(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._undo.enter_context(self._setting())
            self._holders += 1

    def _release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._undo.close()


@contextmanager
def _plain_kernels() -> Iterator[None]:
    # Untyped, as torch declares the `enabled` of mkldnn as a descriptor and not as a bool.
    libraries: Any = (torch.backends.mkldnn, torch.backends.cudnn)
    were_enabled = [library.enabled for library in libraries]
    try:
        for library in libraries:
            library.enabled = False
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        for library, was_enabled in zip(libraries, were_enabled):
            library.enabled = was_enabled


FORCE_EAGER = Switch(lambda: torch.compiler.set_stance("force_eager"))
"""While it is held, functions under `torch.compile` run as they are written."""

PLAIN_KERNELS = Switch(_plain_kernels)
"""While it is held, recurrent nets and attention run as plain products, not as fused kernels."""
