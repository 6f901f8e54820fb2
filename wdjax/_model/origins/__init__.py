"""The ways in which a white dwarf can have come to be, a file each."""
