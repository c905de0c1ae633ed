"""The simulated pack on a link, as someone else's device."""
