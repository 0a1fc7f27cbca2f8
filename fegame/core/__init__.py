"""The protocols between games and methods, and the vectors and residuals that both use."""
