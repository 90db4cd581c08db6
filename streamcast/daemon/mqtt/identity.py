from streamcast.daemon.mqtt.link import load_identity

__all__ = ["load_identity"]
