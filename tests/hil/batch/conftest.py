import pytest
from support.signals import short_frame, write_description


@pytest.fixture
def frame():
    return short_frame()


@pytest.fixture
def description(tmp_path, frame):
    return write_description(tmp_path / "frame.toml", frame)
