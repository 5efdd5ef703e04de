"""Parameters: their box, samples of it, and points as users give them."""
