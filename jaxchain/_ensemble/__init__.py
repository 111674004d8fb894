"""Many members: grids and tables of them, chunks, stores and clusters."""
