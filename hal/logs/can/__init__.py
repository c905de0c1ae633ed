"""The formats in which CAN buses are recorded."""
