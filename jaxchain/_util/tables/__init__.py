"""Reads tables as people save them, in CSV, TSV and xlsx."""
