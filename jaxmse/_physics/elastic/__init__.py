"""P and S waves in a layered earth, and the sensors that record them."""
