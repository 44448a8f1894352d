"""Runs any procedure, and records it. It knows no kind of board."""
