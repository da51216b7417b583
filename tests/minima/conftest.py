import pytest


@pytest.fixture(autouse=True)
def in_float64(float64):
    pass
