from streamcast.cli.state import configure_prune as configure
from streamcast.cli.state import execute_prune as execute

__all__ = ["configure", "execute"]
