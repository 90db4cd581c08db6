from streamcast.daemon.intake import Receipts

__all__ = ["Receipts"]
