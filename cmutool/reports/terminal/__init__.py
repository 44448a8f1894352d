"""The record, as `runs`, `report` and `stats` show it in a terminal."""
