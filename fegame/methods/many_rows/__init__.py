"""The default for a finite game with far more linear rows than unknowns."""
