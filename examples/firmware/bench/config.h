/* All that depends on your hardware: pins, calibration, limits and timing. Check every line before you attach a cell.
 * This firmware has run only in emulation. docs/firmware.md gives the wiring that it assumes. */
#ifndef CONFIG_H
#define CONFIG_H

/* The pack. */
#define CELLS 1    /* in series */
#define PARALLEL 1 /* cells in each parallel group */
#define SENSORS 1  /* of temperature */

/* Pins, as on an Arduino Uno. Each output is active high, and needs a pull-down: it floats during a reset. */
#define ADC_PINS {A0, A1, A2} /* the current, each cell's voltage, then each temperature */
#define PRECHARGE_PIN 2
#define CONTACTOR_PIN 3
#define FEEDBACK_PIN 4 /* an auxiliary contact to ground, closed when the contactor is */
#define BLEED_PINS {7} /* one for each cell */
#define LOAD_PIN 9     /* PWM, filtered, to the load's current programming input */
#define SUPPLY_PIN 10  /* likewise to the supply's */
#define BAUD 115200

/* {scale, offset, top} of each channel, in the order of ADC_PINS. A value is count * scale + offset. */
#define VOLTS_PER_COUNT (5.0f / 1024.0f)
#define CALIBRATION                                                                                  \
    {                                                                                                \
        {VOLTS_PER_COUNT, -2.5f, 1023},           /* amps: 1 V/A about 2.5 V, higher on discharge */ \
        {VOLTS_PER_COUNT, 0.0f, 1023},            /* volts: the cell, with no divider */             \
        {VOLTS_PER_COUNT * 100.0f, -50.0f, 1023}, /* degrees C: 10 mV/K, and 0.5 V at 0 degrees */   \
    }

/* The load's and the supply's currents at 100 % duty. No command gets more. */
#define LOAD_MAX_A 2.0f
#define SUPPLY_MAX_A 2.0f
#define BLEED_OHM 39.0f /* 0.0f without balancing */

/* The bench's own limits, whatever the host asks. Set them just outside your cell's: these do NOT protect LFP cells. */
#define CELL_MIN_V 2.4f
#define CELL_MAX_V 4.25f

/* A voltage error of this many volts changes the current by 1 A in each control step. Keep it several times a
 * parallel group's resistance, or the voltage will oscillate. */
#define REGULATOR_OHM 1.0f

#define PERIOD_US 100000UL  /* between samples */
#define SETTLE_US 40000UL   /* from applying a command to measuring: time for the contactor and the current to follow */
#define CONTROL_US 10000UL  /* between steps of the regulator */
#define PRECHARGE_MS 300UL  /* the contactor never closes after less precharge than this */
#define WATCHDOG_MS 2000UL  /* without a command for this long, the bench goes to its safe state */

#endif
