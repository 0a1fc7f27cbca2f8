"""Reproduces the tables of Sun, Wang and Zhao."""
