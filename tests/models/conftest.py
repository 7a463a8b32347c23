import pytest

from torchmeso.models import read_ground_motion


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "record.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_ground_motion(path, **options)

    return read
