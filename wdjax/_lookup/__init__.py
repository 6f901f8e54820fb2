"""From names, identifiers and positions to the rows that the archives hold."""
