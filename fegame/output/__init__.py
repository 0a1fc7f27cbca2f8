"""Released demos import these modules. Their code is in `fegame.cli`."""
