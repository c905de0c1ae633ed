/* Runs soc_step over a whole log, so that Python makes one call. */
#include <stdint.h>
#include <string.h>

typedef void soc_step_function(void *, float, float, float, float, float *, float *);

/* The calls go through the cells for each sample in turn, as a firmware's would. Each has four inputs and two outputs.
 * `call` always holds the number of the one under way, for another process to read after a crash.
 * Returns 0 as soon as a call has changed the guard bytes on either side of its state. */
int run_steps(soc_step_function *step, unsigned char *states, int64_t size, int64_t stride, int64_t cells,
              const unsigned char *guard, int64_t guard_size, int64_t calls, const float *inputs, float *outputs,
              volatile int64_t *call)
{
    for (int64_t n = 0; n < calls; n++, inputs += 4, outputs += 2) {
        unsigned char *state = states + n % cells * stride;
        *call = n;
        step(state, inputs[0], inputs[1], inputs[2], inputs[3], &outputs[0], &outputs[1]);
        if (memcmp(state + size, guard, (size_t)guard_size) || memcmp(state - guard_size, guard, (size_t)guard_size))
            return 0;
    }
    return 1;
}
