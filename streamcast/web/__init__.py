"""What the daemon shows over HTTP: routes, metrics and the status page."""
