"""Whole tables of stars or systems: columns, workers, resuming and output."""
