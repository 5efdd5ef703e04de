"""What a transient problem adds to a steady one: its mass form, its shift and its time steps."""
