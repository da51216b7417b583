import pytest
import torch

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


@pytest.fixture(params=[(dtype, device) for device in DEVICES for dtype in ("float32", "float64")], ids="-".join)
def on(request):
    """The keywords that put a tensor in each dtype on each device."""
    dtype, device = request.param
    return {"dtype": getattr(torch, dtype), "device": device}
