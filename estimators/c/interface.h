/* What an estimator in C defines. It is read before the estimator's own file, so that other types are an error. */
#include <stddef.h>

size_t soc_state_size(void);
void soc_init(void *state, float initial_soc);
void soc_step(void *state, float dt_s, float current_a, float voltage_v, float temperature_c, float *soc, float *soc_std);
