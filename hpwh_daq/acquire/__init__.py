"""Polling: one worker per port, the scan clock, and committing what was read."""
