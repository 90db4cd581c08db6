from streamcast.store.checkpoints import decode_checkpoint, encode_checkpoint

__all__ = ["decode_checkpoint", "encode_checkpoint"]
