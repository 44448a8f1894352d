"""Readings that need not be typed: from files and instruments."""
