"""Linear solvers. They know nothing of events."""
