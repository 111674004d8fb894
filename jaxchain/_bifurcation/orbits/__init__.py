"""What cycles and connections share: continuation of a boundary-value problem."""
