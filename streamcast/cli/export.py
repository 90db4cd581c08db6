from streamcast.cli.state import configure_export as configure
from streamcast.cli.state import execute_export as execute

__all__ = ["configure", "execute"]
