"""Compiled code that turns the model and one star or system into draws."""
