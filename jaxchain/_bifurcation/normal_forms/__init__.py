"""Normal-form coefficients on the centre manifold of an equilibrium."""
