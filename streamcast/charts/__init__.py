"""SVG drawing, shared by the status page and the reports."""
