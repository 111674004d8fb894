"""What orbits do: states in time, Lyapunov spectra, events and basins."""
