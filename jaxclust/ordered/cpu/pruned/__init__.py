"""Exact searches that drop the starts of segments which can no longer be optimal."""
