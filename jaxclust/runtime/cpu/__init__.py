"""What the tuned kernels know of XLA's CPU compiler. The plain kernels use none of it."""
