"""Lower bounds of the stability constant: the methods, and the choice among them."""
