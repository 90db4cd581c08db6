import pytest

from tests.support.open_meteo import OpenMeteo


@pytest.fixture
def server():
    with OpenMeteo() as running:
        yield running
