"""sGS-APALM that chooses its own penalties: the default for games without a PDE."""
