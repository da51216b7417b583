"""Gives all the closure calls of one step the same random numbers, so that dropout keeps its mask."""

import torch
from torch import Tensor


class RandomReplay:
    """Holds the state that torch's default generators had when it was made."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        module = getattr(torch, device.type, None)
        self._accelerator = module if hasattr(module, "get_rng_state") else None
        """`torch.cuda` or the like, if the device has a generator of its own."""
        self._states = self._read()
        self._has_run = False

    def rewind(self) -> None:
        """Call before each run of the closure."""
        # cuDNN's RNNs draw dropout from a state of their own, which only setting the generator's makes them renew.
        if self._has_run or self._accelerator is not None:
            torch.set_rng_state(self._states[0])
        if self._accelerator is not None:
            self._accelerator.set_rng_state(self._states[1], self._device)
        self._has_run = True

    def has_drawn(self) -> bool:
        """Whether anything has been drawn since the state was read or rewound."""
        return not all(map(torch.equal, self._states, self._read()))

    def _read(self) -> list[Tensor]:
        states = [torch.get_rng_state()]
        if self._accelerator is not None:
            states.append(self._accelerator.get_rng_state(self._device))
        return states
