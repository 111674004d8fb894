"""One step of a one-step method: Runge-Kutta, Taylor series, or any solver of diffrax."""
