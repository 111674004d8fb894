"""Points and branches: their records, and their forms as text and as datasets."""
