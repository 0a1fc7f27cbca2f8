"""The inner solver for many distinct PDEs: dense rows, a model of the Jacobian, and Newton steps on the dual."""
