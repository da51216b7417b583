"""Gives all the closure calls of one step the same random numbers.

A search compares the losses of several calls, so dropout must keep its mask from one to the next.
"""

import torch
from torch import Tensor


class RandomReplay:
    """Rewinds torch's default generators to the state that they had when it was made."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        module = getattr(torch, device.type, None)
        # `torch.cuda` or the like, if the device has a generator of its own.
        self._accelerator = module if hasattr(module, "get_rng_state") else None
        self._states = self._read_states()
        self._has_run = False

    def rewind(self) -> None:
        """Call this before each run of the closure."""
        # On the CPU there is nothing to rewind before the first run. On a GPU there is: cuDNN's
        # RNNs draw dropout from a state of their own, and renew it only when the generator is set.
        if self._has_run or self._accelerator is not None:
            torch.set_rng_state(self._states[0])
        if self._accelerator is not None:
            self._accelerator.set_rng_state(self._states[1], self._device)
        self._has_run = True

    def has_drawn(self) -> bool:
        """Whether any random number has been drawn since the last rewind."""
        return not all(map(torch.equal, self._states, self._read_states()))

    def _read_states(self) -> list[Tensor]:
        """The state of the CPU's generator, and then that of the device's if it has one."""
        states = [torch.get_rng_state()]
        if self._accelerator is not None:
            states.append(self._accelerator.get_rng_state(self._device))
        return states
