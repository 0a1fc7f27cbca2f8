"""Checks of a result that do not take the solver's word for it."""
