"""Any wave operator in 2-D that is given as A(m) u, with a direct solver found by probing it."""
