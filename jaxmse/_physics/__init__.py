"""The Helmholtz operator, its mesh and absorbing layers, point sources and receivers."""
