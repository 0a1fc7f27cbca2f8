"""This rank's samples, and the passes over them."""
