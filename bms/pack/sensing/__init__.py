"""What the sensors have read, how old it is, and what the load should have done to it."""
