from streamcast.cli.state_history import configure_import as configure
from streamcast.cli.state_history import execute_import as execute

__all__ = ["configure", "execute"]
