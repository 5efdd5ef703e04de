"""The linear steady problems that DOLFINx's demos solve, each with a few natural parameters.

The equations and elements are those of the demos (https://docs.fenicsproject.org). The meshes are
smaller. Each function takes a communicator and a refinement factor, and returns a ``Case``.
"""
