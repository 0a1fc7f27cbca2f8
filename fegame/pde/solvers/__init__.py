"""Linear solves with the samples' operators. Nothing here knows a form or a player."""
