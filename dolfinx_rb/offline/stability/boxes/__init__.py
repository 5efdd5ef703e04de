"""Prove a stability bound on the whole box of parameters, by cutting it into smaller ones.

For a fixed test operator T of norm 1, g(θ) = min_w Re ⟨A(θ) w, T w⟩ / ‖w‖² is a lower bound of the
inf-sup constant, and is concave in θ. So its values at the vertices of a box, interpolated, bound
it wherever θ(μ) is multilinear. ``box`` encloses the rest of θ. ``rotated`` and ``natural`` are two
choices of T, and ``cover`` cuts the boxes on which neither serves. Before that, ``switches`` and
``groups`` choose the coordinates.
"""
