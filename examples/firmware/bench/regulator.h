/* Turns a setpoint and its bounds into a current for the load or the supply. */
#ifndef REGULATOR_H
#define REGULATOR_H

#include <stdbool.h>
#include <stdint.h>

enum { MODE_OFF, MODE_CURRENT, MODE_POWER, MODE_VOLTAGE };

struct setpoint {
    uint8_t mode;
    float value;                                             /* finite */
    float max_discharge_a, max_charge_a, max_cell_voltage_v; /* may be infinite */
};

struct voltages {
    bool known; /* every cell has a reading within its range */
    float lowest_v, highest_v, pack_v;
};

struct regulator {
    float current_a; /* positive on discharge */
    bool limited;    /* by the bench's own limits, not by the setpoint's bounds */
};

void regulator_step(struct regulator *regulator, const struct setpoint *setpoint, const struct voltages *voltages);

#endif
