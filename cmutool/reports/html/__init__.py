"""The report and the statistics as single HTML files, with no scripts and nothing to fetch."""
