import os
from pathlib import Path

import pytest

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def satlib():
    folder = Path(__file__).parents[2] / "shared" / "data" / "satlib"
    if not folder.is_dir():
        pytest.skip("the SATLIB formulas are not beside the checkout")
    return folder
