"""Mesh files and their groups."""
