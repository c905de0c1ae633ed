/* Test vectors for soc_check.c: calls of soc_step, each with what it gave on the computer that exported it.
 *
 * The readings are of the simulated cell. Each run starts with soc_init.
 */
#ifndef SOC_VECTORS_H
#define SOC_VECTORS_H

#include <math.h>

typedef struct {
    float dt_s, current_a, voltage_v, temperature_c, soc, soc_std;
} soc_vector;

/* @GENERATED@ */

#endif
