"""Fits to tables that a release pickled. `tests/test_compatibility.py` has those to arrays."""

import pickle
from pathlib import Path

import pytest
import torch

import torchsecond as ts
from tests.glm.released import COUNTS, FITS, TABLE, members


@pytest.fixture(scope="module")
def released():
    return torch.load(Path(__file__).with_name("released_2.pt"), weights_only=True)


@pytest.mark.parametrize("state", ["fresh", "used"])
@pytest.mark.parametrize("name", FITS)
def test_a_fit_loads_whole_and_has_the_later_members(released, name, state):
    entry = released["fits"][name]
    expected = ts.fit_glm(TABLE, **FITS[name])
    fit = pickle.loads(entry[state])
    for twin in (pickle.loads(pickle.dumps(fit)), fit):
        assert isinstance(twin, ts.GLMFit) and not len(twin.dropped_rows)
        torch.testing.assert_close(members(twin), entry["members"], equal_nan=True)
        torch.testing.assert_close(
            twin.predict_interval(TABLE), expected.predict_interval(TABLE), rtol=1e-5, atol=0
        )
        assert "Reference levels: kind[a]" in twin.summary()


def test_a_path_loads_and_says_why_it_cannot_predict(released):
    path = pickle.loads(released["path"])
    torch.testing.assert_close(path.coef, ts.glm_path(TABLE, COUNTS, l1=[3, 1]).coef)
    assert not len(path.dropped_rows)
    with pytest.raises(ValueError, match="Run glm_path again"):
        path.predict(TABLE)
