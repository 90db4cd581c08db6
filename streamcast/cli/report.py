from streamcast.cli.state import configure_report as configure
from streamcast.cli.state import execute_report as execute

__all__ = ["configure", "execute"]
