"""The subset program on a CPU: native loops, with the problems of a batch as vector lanes."""
