"""From the user's forms to one sample's matrices and vectors. Nothing here solves a PDE."""
