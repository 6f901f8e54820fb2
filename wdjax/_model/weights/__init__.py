"""The weights on a total age, a file each: birth rates, and what is known of a star's age."""
