import pytest

from tests.astro.conftest import orekit  # noqa: F401
from tests.formats.reading import catalogue_in, observations_in


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes under a name that says nothing of the format."""

    def save(content):
        path = tmp_path / "input"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def observations(saved):
    return lambda content, **options: observations_in(saved(content), **options)


@pytest.fixture
def catalogue(saved):
    return lambda content: catalogue_in(saved(content))
