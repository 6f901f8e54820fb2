"""Whole fits: one star, a system, a population, a catalogue."""
