"""Finished fits as ArviZ objects and tables."""
