/* A state-of-charge (SOC) estimator for one kind of cell.
 *
 *     static soc_state cell;
 *     float soc, soc_std;
 *     soc_init(&cell, NAN);
 *     ...
 *     soc_step(&cell, dt_s, current_a, voltage_v, temperature_c, &soc, &soc_std);
 *
 * Each cell has its own state. Nothing else is written to, so different cells may be stepped from different tasks.
 */
#ifndef SOC_H
#define SOC_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* @GENERATED@ */
#define SOC_STATES 6

/* The fields are private. It holds no pointer, so it may be copied, or kept in non-volatile memory for this soc.c. */
typedef struct {
    float x[SOC_STATES];                          /* the filter's mean */
    float d[SOC_STATES];                          /* its covariance is U D U', with D diagonal */
    float u[SOC_STATES * (SOC_STATES - 1) / 2];   /* and U unit upper triangular, here column by column */
    float soc_carry;                              /* what rounding has kept out of the SOC so far */
    float hysteresis;                             /* from -1 to 1 */
    float swing;                                  /* how far the SOC is from its recent mean */
    float current_a;                              /* the last good reading */
    float current_age_s;                          /* how long the current has been missing */
    float voltage_age_s;                          /* since a voltage was taken in; negative before a first */
    float pending_s, pending_as;                  /* time and charge since the last prediction */
    float scatter_v2;                             /* the mean square of recent innovations */
    float misfit;                                 /* above 1, the cell differs from its file by more than expected */
#if SOC_PAIRS > 1
    float pair_a[SOC_PAIRS - 1];                  /* the current in each RC pair's resistor. The slowest is in x */
#endif
    short temperature;                            /* the last good reading, in 1/128 of a degree Celsius */
    unsigned char misfit_s;                       /* roughly how long the voltage has contradicted the estimate */
    unsigned char turn;                           /* which random walk is next */
} soc_state;

/* sizeof(soc_state), for callers that do not include this file. */
size_t soc_state_size(void);

/* Start afresh. initial_soc is a rough guess from 0 to 1, or NAN for none. */
void soc_init(void *state, float initial_soc);

/* Take in one sample. A missing reading is NAN; an impossible one counts as missing.
 *
 * dt_s           the time since the last call, during which the last call's current flowed
 * current_a      through this one cell, positive on discharge
 * soc, soc_std   receive the SOC, from 0 to 1, and its standard deviation. Both are always finite. Either may be NULL
 */
void soc_step(void *state, float dt_s, float current_a, float voltage_v, float temperature_c, float *soc,
              float *soc_std);

/* The capacity as the current sensor measures it, and how much too high that sensor reads.
 * Unless std is NULL, it receives the standard deviation. */
float soc_capacity_ah(const void *state, float *std);
float soc_current_offset_a(const void *state, float *std);

#ifdef __cplusplus
}
#endif

#endif
