"""Studies on the public API. Run each from the repository's root, as ``python -m models.NAME``."""
