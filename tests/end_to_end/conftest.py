import pytest

from tests.support.broker import Mosquitto, Peer, any_broker
from tests.support.running import Installation


@pytest.fixture
def broker(tmp_path):
    # The tests' own subscriber must not lose forecasts on a loaded machine.
    with any_broker(tmp_path, "max_queued_messages 0") as running:
        yield running


@pytest.fixture
def mosquitto(tmp_path):
    """With its default limits."""
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def peer(broker):
    with Peer(broker.url) as connected:
        yield connected


@pytest.fixture
def here(tmp_path, broker, peer):
    installation = Installation(tmp_path, broker.url, peer)
    yield installation
    installation.stop()
