from streamcast.store.importing import add_history

__all__ = ["add_history"]
