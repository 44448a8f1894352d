"""Checking a battery: its cells, their logs, and what has changed since the last check."""
