"""The inner solver for few distinct PDEs: their states and adjoints as unknowns of one sparse system."""
