"""What happens along orbits: crossings, peaks and averages."""
