"""Members, the ensemble that joins them, and the published methods."""
