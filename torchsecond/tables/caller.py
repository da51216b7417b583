"""Warnings that point at the user's own line, however deep the reader that raises them."""

import contextlib
import os
import sys
import warnings
from pathlib import Path
from types import FrameType

# A decorator such as `own_modes` puts a frame of contextlib between the user and the package.
_OWN_FILES = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__)


def warn_caller(message: str) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
