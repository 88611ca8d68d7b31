import pytest


@pytest.fixture
def path(tmp_path):
    """Its extension says nothing about the format."""
    return tmp_path / "channel.dat"
