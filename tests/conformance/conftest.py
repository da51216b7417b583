import pytest
import torch


@pytest.fixture(params=["float32", "float64"])
def on(request, device):
    """The keywords that put a tensor in each dtype on each device."""
    return {"dtype": getattr(torch, request.param), "device": device}
