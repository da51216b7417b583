import pytest
import torch


@pytest.fixture
def tf32():
    """Lets a GPU round the factors of matrix products."""
    torch.backends.cuda.matmul.allow_tf32 = True
    yield
    torch.backends.cuda.matmul.allow_tf32 = False
