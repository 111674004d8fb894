"""What a result says of itself: its record of how it was made, and its kind."""
