"""What all events share: the stations' terms, the velocity and the typical size of the errors."""
