"""Prove the inf-sup constant of a saddle point from its blocks.

``sides`` finds the two sets of fields, and ``blocks`` takes the operator apart along them;
``restating`` helps where the user's way of writing it hides that structure.
``materials`` picks out the parameters that only scale semi-definite parts, such as viscosities;
those need no boxes, and ``slacks`` proves that the parts are so. ``schur`` tests a Schur complement
at one vertex, ``inequalities`` and ``cover`` do so on boxes of the other parameters, and ``method``
chooses the materials at which that is done. The bound that follows is derived in
``online/reduced/saddle.py``.
"""
