"""The entries of terms that do not separate: all of them, the telling few, and their cells."""
