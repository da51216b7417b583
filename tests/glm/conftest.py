import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def policies():
    """A small insurer's table, with a response for each kind of family."""
    rng = np.random.default_rng(0)
    rows = 240
    table = pd.DataFrame(
        {
            "age": rng.uniform(20, 70, rows),
            "region": rng.choice(["east", "north", "west"], rows),
            "broker": rng.integers(0, 15, rows),
            "years": rng.uniform(0.5, 2, rows),
        }
    )
    risk = 0.02 * (table.age - 45) + 0.4 * (table.region == "north")
    table["claims"] = rng.poisson(table.years * np.exp(1 + risk) * rng.gamma(4, 1 / 4, rows))
    table["cost"] = rng.gamma(6, np.exp(risk) / 6)
    table["score"] = 3 + risk + rng.normal(size=rows) / 2
    table["lapsed"] = (risk + rng.logistic(size=rows) > 0).astype(int)
    return table
