"""Path-following on a quadratic penalty of the state bounds."""
