from streamcast.cli.state_history import configure_capacity as configure
from streamcast.cli.state_history import execute_capacity as execute

__all__ = ["configure", "execute"]
