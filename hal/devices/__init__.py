"""Other people's sensors: CAN devices, microcontrollers that print lines, and BMS boards."""
