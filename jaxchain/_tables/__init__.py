"""Tables as people save them, in CSV, TSV and xlsx; and results as tables."""
