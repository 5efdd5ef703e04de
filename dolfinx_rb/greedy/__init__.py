"""Greedy strategies, after Jiang and Chen. Pass one to ``train`` as ``strategy``."""

from dolfinx_rb.greedy._strategies import AE, CG, STS, TSD, Auto, HybridAE, HybridTSD

__all__ = ["AE", "CG", "STS", "TSD", "Auto", "HybridAE", "HybridTSD"]
