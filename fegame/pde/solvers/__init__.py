"""Linear solves with the samples' operators. Nothing here knows a form or a player.

`operators.py` is the way in. It finds the `distinct` operators, chooses their solvers by `costs`, checks them by their
`residuals`, keeps them in a `store`, and runs `passes` in a `workspace`. A solver is one of PETSc's own
(`linear_solver`) or a batch's `factors` as the preconditioner of a `batch_ksp`. Those come from an `ordering`, its
`supernodes` and the `elimination`, and solve by `substitution`, all with the vector instructions of `simd`.
"""
