"""The default solver for PDE games. docs/methods.md explains how its parts fit together."""
