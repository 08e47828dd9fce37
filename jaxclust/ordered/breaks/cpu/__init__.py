"""Natural breaks tuned for a CPU."""
