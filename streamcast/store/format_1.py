from streamcast.store.upgrade import finish_upgrade as inherit_scores

__all__ = ["inherit_scores"]
