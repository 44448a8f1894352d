"""Yield, failures and each measurement's spread, over many runs."""
