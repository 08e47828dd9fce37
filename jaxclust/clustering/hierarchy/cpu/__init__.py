"""Linkage on a CPU: the search as one native loop, and tables for more rows than fit in cache."""
