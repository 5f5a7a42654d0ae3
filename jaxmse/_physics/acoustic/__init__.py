"""The Helmholtz operator, its solvers, and its tabulated Green functions."""
