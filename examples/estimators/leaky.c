/* Counts charge, and leaks towards the OCV curve. The larger the current, the less it trusts the voltage.
 * Run `pytest test_leaky_c.py`, or `bms run udds --estimator leaky.c`. The constants are those of nca-18650. */
#include <math.h>
#include <stddef.h>

#define CAPACITY_AH 3.0f
#define TAU_S 900.0f
#define POINTS 11

static const float OCV_V[POINTS] = {2.725f, 3.357f, 3.485f, 3.565f, 3.620f, 3.684f, /* at 0, 10 ... 100 % */
                                    3.782f, 3.873f, 3.959f, 4.069f, 4.176f};

typedef struct {
    float soc;       /* NaN until there is a guess or a voltage */
    float current_a; /* of the last call: it is what flowed during dt_s */
} State;

static float soc_at_ocv(float voltage_v)
{
    int k = 0;
    while (k < POINTS - 2 && voltage_v > OCV_V[k + 1])
        k++;
    return ((float)k + (voltage_v - OCV_V[k]) / (OCV_V[k + 1] - OCV_V[k])) / (POINTS - 1);
}

size_t soc_state_size(void) { return sizeof(State); }

void soc_init(void *state, float initial_soc)
{
    *(State *)state = (State){initial_soc, 0.0f};
}

void soc_step(void *state, float dt_s, float current_a, float voltage_v, float temperature_c, float *soc, float *soc_std)
{
    State *s = state;
    (void)temperature_c;
    s->soc -= s->current_a * dt_s / (3600.0f * CAPACITY_AH);
    s->current_a = current_a;
    if (!isnan(voltage_v)) {
        float load = 20.0f * current_a / CAPACITY_AH;
        float leak = -expm1f(-dt_s / (TAU_S * (1.0f + load * load)));
        s->soc = isnan(s->soc) ? soc_at_ocv(voltage_v) : s->soc + leak * (soc_at_ocv(voltage_v) - s->soc);
    }
    s->soc = s->soc < 0.0f ? 0.0f : s->soc > 1.0f ? 1.0f : s->soc;
    *soc = s->soc;
    *soc_std = NAN; /* this method has no uncertainty */
}
