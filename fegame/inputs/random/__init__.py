"""Distributions and random fields."""
