"""Helpers that know nothing of ODEs: errors, checks, flags, files, tables and threads."""
