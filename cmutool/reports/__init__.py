"""The record as people and programs read it: terminal, HTML, exports and statistics."""
