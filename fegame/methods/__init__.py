"""One algorithm a file. Methods see the game protocol and never DOLFINx."""
