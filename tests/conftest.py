import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from support import Lab


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    lab.close()
