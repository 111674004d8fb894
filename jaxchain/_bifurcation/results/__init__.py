"""Points, and their forms as text and as datasets."""
