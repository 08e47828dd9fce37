"""Where a kernel runs: batching, devices, hosts, progress, and the choice of kernel."""
