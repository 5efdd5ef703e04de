"""Prove a stability bound on boxes for an operator that does not separate.

On a box, each coefficient at each quadrature point is its multilinear interpolant, up to a small
remainder. So A(μ) = Σ λ_v(μ) A_v + E(μ), with |yᴴ E w| ≤ (‖y‖²_L + ‖w‖²_R) / 2 for two sparse
majorants L and R. Take any test operator T for the box. If at each vertex, for all w and y = T w,

    Re yᴴ A_v w - (‖y‖²_L + ‖w‖²_R) / 2 ≥ g_v (‖y‖² + ‖w‖²) / 2,

then β(μ) ≥ Σ λ_v(μ) g_v. Nothing here depends on how the reduced model interpolates A.

``matrices`` holds the operator on every rank, and ``vertices`` makes A_v, L and R. ``rotated``,
``polar`` and ``natural`` are three choices of T, among which ``chooser`` picks.
``prover`` settles one box on one rank, and ``cover`` deals the boxes to the ranks.
"""
