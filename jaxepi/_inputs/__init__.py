"""Ways in: the catalogue, model files and data tables."""
