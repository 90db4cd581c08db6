from streamcast.cli.state_history import configure_forget as configure
from streamcast.cli.state_history import execute_forget as execute

__all__ = ["configure", "execute"]
