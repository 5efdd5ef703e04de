"""Numbers that tell one discrete problem from another."""
