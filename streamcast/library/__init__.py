"""The Python interface. Its public names are those that `streamcast` itself offers."""
