"""Games constrained by random PDEs, from UFL forms to the protocols. Nothing here knows an algorithm."""
