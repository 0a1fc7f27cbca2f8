"""`solve`, its loop, the result and its files."""
