"""FasterPAM on a CPU: one native loop, which prices afresh only what a swap has changed."""
