"""What goes in and out: checks, precision, status and results."""
