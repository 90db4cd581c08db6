from streamcast.models.power.members import DEFAULT_DESIGN, OnlineDesign

__all__ = ["DEFAULT_DESIGN", "OnlineDesign"]
