"""Where a kernel runs: batching, devices, progress, and the choice of kernel. Start at `solve`."""
