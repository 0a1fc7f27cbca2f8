"""Games on NumPy arrays. Nothing here knows DOLFINx or an algorithm."""
