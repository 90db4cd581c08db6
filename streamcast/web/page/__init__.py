"""The read-only status page. Each of its sections is a module and a template of one name."""
