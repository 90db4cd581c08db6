from streamcast.daemon.sites.model import SiteModel as Follower

__all__ = ["Follower"]
