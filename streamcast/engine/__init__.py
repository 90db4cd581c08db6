"""One site: window, status, forecast and live scores. No socket, clock or thread."""
