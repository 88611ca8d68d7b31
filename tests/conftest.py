import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # the tests start many processes

import pytest
from support import Lab


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    lab.close()


def pytest_collection_finish():
    """What is loaded by now stays to the end, so the garbage collector need not go through it again and again."""
    gc.freeze()
