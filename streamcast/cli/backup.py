from streamcast.cli.state import configure_backup as configure
from streamcast.cli.state import execute_backup as execute

__all__ = ["configure", "execute"]
