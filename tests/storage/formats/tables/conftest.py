import pytest


@pytest.fixture
def save(tmp_path):
    def save(content, suffix="mtx"):
        path = tmp_path / f"données de l'été.{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
