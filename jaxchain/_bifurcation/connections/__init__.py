"""Homoclinic and heteroclinic orbits, and the manifolds that make them."""
