from streamcast.settings.config import load_fleet_settings

__all__ = ["load_fleet_settings"]
