"""The k-means searches on a CPU: native loops over single rows, and a float32 screen."""
