"""The default method for games with samples. It solves the system of `core.scenarios`,

    0 ∈ P(x) + ∂φ(x) + Rᵀλ,      0 ≤ λ ⟂ limits − R x ≥ 0,

on a working set of R's rows. `outer_iteration` sweeps the samples, and between sweeps calls one of two inner solvers:
`sparse/` factorises the whole system when there are few distinct PDEs, and `dense/` works in the rows' multipliers.
"""
