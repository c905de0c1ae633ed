#include "regulator.h"

#include "config.h"

static float smaller(float a, float b)
{
    return a < b ? a : b;
}

static float larger(float a, float b)
{
    return a > b ? a : b;
}

/* The bounds are magnitudes. One that is negative allows nothing, and never reverses the current. */
static float bounded(float current_a, float max_discharge_a, float max_charge_a)
{
    return larger(smaller(current_a, larger(max_discharge_a, 0.0f)), -larger(max_charge_a, 0.0f));
}

/* One step of an integral controller: the next current on the way to bringing a cell to target_v. */
static float towards(float target_v, float cell_v, float current_a)
{
    return current_a + (cell_v - target_v) / REGULATOR_OHM;
}

void regulator_step(struct regulator *regulator, const struct setpoint *setpoint, const struct voltages *voltages)
{
    float last_a = regulator->current_a, wanted_a;
    if (setpoint->mode == MODE_OFF || !voltages->known) {
        regulator->current_a = 0.0f;
        regulator->limited = setpoint->mode != MODE_OFF;
        return;
    }
    if (setpoint->mode == MODE_CURRENT)
        wanted_a = setpoint->value;
    else if (setpoint->mode == MODE_POWER)
        wanted_a = setpoint->value / voltages->pack_v;
    else
        wanted_a = towards(setpoint->value, voltages->highest_v, last_a);

    float charge_room_a = -towards(setpoint->max_cell_voltage_v, voltages->highest_v, last_a);
    wanted_a = bounded(wanted_a, setpoint->max_discharge_a, smaller(setpoint->max_charge_a, charge_room_a));

    float load_a = smaller(LOAD_MAX_A, towards(CELL_MIN_V, voltages->lowest_v, last_a));
    float supply_a = smaller(SUPPLY_MAX_A, -towards(CELL_MAX_V, voltages->highest_v, last_a));
    regulator->current_a = bounded(wanted_a, load_a, supply_a);
    regulator->limited = wanted_a > regulator->current_a || wanted_a < regulator->current_a;
}
