"""Forms as formulas at their quadrature points: what proofs need where forms do not separate."""
