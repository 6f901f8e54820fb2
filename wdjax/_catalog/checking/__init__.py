"""Checking what was read from a table against the colours of white dwarfs."""
