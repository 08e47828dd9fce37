"""The searches that are tuned for a CPU. Each is tested against `ordered.fisher`."""
