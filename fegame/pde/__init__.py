"""From UFL forms to operators. Nothing here knows an algorithm."""
