import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(params=["native", "scipy"])
def engine(request):
    return request.param


@pytest.fixture
def reference():
    def load(name):
        data = json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())
        return {key: np.array(value) for key, value in data.items()}

    return load
