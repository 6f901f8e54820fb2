"""The parts that users put into their own NumPyro models."""
