"""The status of a pack on CAN, as a BMS sends it."""
