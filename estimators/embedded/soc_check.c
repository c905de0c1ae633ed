/* Checks that soc.c gives the same answers on this target as it gave on the computer that exported it.
 *
 * As a program:  cc -std=c99 soc.c soc_check.c -o soc_check -lm && ./soc_check
 * In firmware:   define SOC_CHECK_NO_MAIN, which leaves out main and stdio, and call soc_check().
 */
#include "soc.h"
#include "soc_vectors.h"

#define TOLERANCE 2e-4f /* of SOC. It allows for a compiler that fuses multiplications and additions */

int soc_check(void);

static int is_near(float found, float expected)
{
    return found - expected <= TOLERANCE && expected - found <= TOLERANCE; /* false for NaN */
}

/* Returns 0 if all is well, or else the number of the first vector that fails, counting from 1. */
int soc_check(void)
{
    soc_state state;
    int n;
    for (n = 0; n < SOC_VECTORS; n++) {
        const soc_vector *vector = &soc_vectors[n];
        float soc = NAN, soc_std = NAN;
        if (n % SOC_VECTORS_PER_RUN == 0) {
            soc_init(&state, soc_initial_socs[n / SOC_VECTORS_PER_RUN]);
        }
        soc_step(&state, vector->dt_s, vector->current_a, vector->voltage_v, vector->temperature_c, &soc, &soc_std);
        if (!is_near(soc, vector->soc) || !is_near(soc_std, vector->soc_std)) {
            return n + 1;
        }
    }
    return 0;
}

#ifndef SOC_CHECK_NO_MAIN
#include <stdio.h>

int main(void)
{
    const int failed = soc_check();
    if (failed) {
        printf("FAILED at vector %d of %d\n", failed, SOC_VECTORS);
        return 1;
    }
    printf("Passed all %d vectors\n", SOC_VECTORS);
    return 0;
}
#endif
