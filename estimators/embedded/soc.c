/* An extended Kalman filter on an equivalent circuit, with its covariance in UD form.
 *
 *     z <- z - c (i - b) dt / Q
 *     v  = OCV(z, T) + M h - r A(T) [R0 i + sum of Rk ik + S asinh(i / is)] + bias_std_v e + white noise
 *
 * Charge is counted at every call. The filter runs about once a second, however fast the calls come, so its
 * arithmetic and its behaviour do not depend on the sample rate.
 */
#include "soc.h"

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Build soc.c without -ffast-math and -Ofast. They remove its tests for NaN and its compensated sum."
#endif
#ifdef __clang__
#pragma STDC FP_CONTRACT OFF /* for the same answers on every target. GCC does this under -std=c99 */
#define ROLLED _Pragma("nounroll")
#else
#define ROLLED
#endif
#ifdef __GNUC__ /* one instruction each, even under -ffreestanding */
#define SQRT __builtin_sqrtf
#define ABS __builtin_fabsf
#define ONCE __attribute__((noinline)) /* one copy in flash, even under -O2 */
#else
#define SQRT sqrtf
#define ABS fabsf
#define ONCE
#endif
#define LENGTH(array) ((int)(sizeof(array) / sizeof((array)[0])))

/* ---- The cell ---- */

typedef struct {
    const unsigned short *counts; /* a value is a count times the unit. NULL for a constant, which is the unit */
    int row_length;               /* 0 if it does not vary with temperature */
    float unit;
} table;

typedef struct {
    table r_ohm, tau_s;
    float knee_a; /* above this, its voltage grows as a logarithm. 0: it does not */
} rc_pair;

/* @GENERATED@ */

/* ---- What is assumed of any cell and its sensors ----
 * STD is a standard deviation, and RATE a current in units of 1C. Travel is the SOC moved, either way.
 * A change here changes the answers, so soc_check then fails. */

/* At the start. The cell file's own uncertainty is added to the capacity's and the resistance's. */
#define GUESS_STD 0.3f
#define WIDEST_STD 0.4f         /* of SOC with no guess, and at any time */
#define OFFSET_STD_RATE 0.011f
#define CAPACITY_STD 0.017f
#define RESISTANCE_STD 0.08f
#define NO_TEMPERATURE_STD 0.5f /* more for the resistance, and its drift, with no temperature */
#define REST_RATE 0.04f         /* under this, a current may be only the sensor's offset */
#define PAST_LOAD_RATE 0.22f    /* before a start under load */
#define PAST_LOAD_STD_RATE 0.3f
#define RESTED_STD_RATE 0.03f   /* and before one at rest */
#define FIRST_DROP_STD 0.35f    /* of the voltage drop, where one reading must place the SOC */

/* Random walks, for each root of travel. The offset's is for each root of an hour. */
#define COUNT_DRIFT 0.0025f
#define CAPACITY_DRIFT 0.004f
#define RESISTANCE_DRIFT 0.1f
#define OFFSET_DRIFT_RATE 0.0002f
#define MISFIT_COUNT_DRIFT 0.018f   /* more, as the cell proves to differ from its file */
#define MISFIT_CAPACITY_DRIFT 0.05f

/* The slow voltage error: its size, from the cell file's tables and the sensor, and how long it lasts. */
#define BIAS_PER_ERROR 0.6f
#define BIAS_PER_OCV_ERROR 1.5f
#define SENSOR_STD_V 0.004f
#define BIAS_TRAVEL 0.17f
#define TEMPLATE_BIAS_TRAVEL 0.2f /* more, for a file from a datasheet alone */
#define BIAS_LASTS_S 100000.0f

/* The fast voltage error. Readings that are closer together than it lasts share it. */
#define NOISE_PER_ERROR 0.55f
#define NOISE_PER_DROP 0.08f
#define NOISE_PER_RELAXING 0.15f
#define NOISE_LASTS_S 10.0f
#define BEND_LASTS_S 150.0f      /* the error of taking the OCV curve as straight */
#define SCATTER_LASTS_S 90.0f

#define PERIOD_S 0.9f         /* the least time between runs of the filter. It allows for jitter at 1 Hz */
#define OUTLIER_SIGMAS 4.0f
#define MISFIT_SIGMAS 3.5f    /* a voltage this far from the model's, */
#define MISFIT_S 30           /* for this long, makes it look for the SOC afresh */
#define LOAD_LASTS_S 15.0f    /* how long a changing current stays near a sample of it */
#define HOLD_S 60.0f          /* a missing current is the last one for this long, and then zero, */
#define UNKNOWN_STD_RATE 0.7f /* give or take this */
#define GAP_S 600.0f          /* a longer step is a gap */
#define DEEP_SWING 0.2f       /* how far the SOC must be from its recent mean for the capacity to be learnt */
#define LEAST_STD 0.003f      /* of the SOC that is reported */

/* The states. One depends only on those after it, which keeps the transition matrix upper triangular. */
enum {
    SOC,        /* z */
    BIAS,       /* e: the model's slow voltage error, in standard deviations */
    SLOW_A,     /* the current in the slowest RC pair's resistor */
    RESISTANCE, /* r: the cell's resistance over the file's */
    FADE,       /* c: the file's capacity over the cell's */
    OFFSET_A    /* b: how much too high the current reads */
};
#define COLUMN(j) ((j) * ((j) - 1) / 2) /* where column j of U starts */
#define U(s, i, j) ((s)->u[COLUMN(j) + (i)])
#define SOC_PER_AS (1.0f / (3600.0f * CAPACITY_AH))

/* ---- Arithmetic. Maths libraries differ in their last digits, and would take more flash than these. ---- */

static float squared(float x) { return x * x; }
static float least(float a, float b) { return a < b ? a : b; }
static float most(float a, float b) { return a > b ? a : b; }
static float between(float a, float b, float fraction) { return a + fraction * (b - a); }
static float clamp(float x, float low, float high) { return least(most(x, low), high); } /* NaN gives low */

/* exp(x) - 1, which keeps its precision for a small x: a series for x / 32, then five doublings. */
ONCE static float exp_minus_1(float x)
{
    float y = most(x, -20.0f) * (1.0f / 32.0f);
    y *= 1.0f + y * (0.5f + y * (1.0f / 6.0f + y * (1.0f / 24.0f)));
    y *= 2.0f + y;
    y *= 2.0f + y;
    y *= 2.0f + y;
    y *= 2.0f + y;
    return y * (2.0f + y);
}

/* asinh(x) = ln(y) = 32 atanh((w - 1) / (w + 1)), where y = x + sqrt(1 + x x) and w is its 16th root. */
ONCE static float inverse_sinh(float x)
{
    const float w = SQRT(SQRT(SQRT(SQRT(ABS(x) + SQRT(1.0f + x * x)))));
    const float t = (w - 1.0f) / (w + 1.0f), t2 = t * t;
    const float magnitude = 32.0f * t * (1.0f + t2 * (1.0f / 3.0f + t2 * (0.2f + t2 * (1.0f / 7.0f))));
    return ABS(x) < 0.03f ? x : x < 0.0f ? -magnitude : magnitude;
}

/* ---- The cell model ---- */

typedef struct {
    int knot;       /* the one below */
    float fraction; /* of the way to the next */
} place;

typedef struct {
    place soc, temperature;
} point;

/* The knots of SOC run from -0.04 to 1.04 at least, and the filter stays within that. */
ONCE static void locate(place *found, const float *knots, int count, float value)
{
    const float *below = knots;
    int spans = count - 1;
    ROLLED while (spans > 1) {
        const int half = spans >> 1;
        if (below[half] <= value) {
            below += half;
        }
        spans -= half;
    }
    found->knot = (int)(below - knots);
    found->fraction = (value - below[0]) / (below[1] - below[0]);
}

ONCE static float look_up(const table *of, const point *at)
{
    const unsigned short *row = of->counts;
    float value;
    if (!row) {
        return of->unit;
    }
    row += at->temperature.knot * of->row_length + at->soc.knot;
    value = between(row[0], row[1], at->soc.fraction);
    if (of->row_length) {
        row += of->row_length;
        value += at->temperature.fraction * (between(row[0], row[1], at->soc.fraction) - value);
    }
    return value * of->unit;
}

/* OCV + M h, at the same temperature and another SOC. */
ONCE static float source_v(const soc_state *s, const point *same, float soc)
{
    const float hysteresis = s->hysteresis;
    point at;
    at.temperature = same->temperature;
    locate(&at.soc, curve_socs, LENGTH(curve_socs), soc);
    return look_up(&ocv_v, &at) + hysteresis * look_up(hysteresis > 0.0f ? &charge_hysteresis_v : &hysteresis_v, &at);
}

/* The inverse of the OCV, from 0 to 1. */
ONCE static float soc_at_ocv(const point *at, float voltage_v)
{
    int low = 0, high = LENGTH(curve_socs) - 1;
    const unsigned short *cold = ocv_v.counts + at->temperature.knot * ocv_v.row_length;
    const unsigned short *warm = cold + ocv_v.row_length;
    const float wanted = voltage_v / ocv_v.unit;
    float below, above;
    while (high - low > 1) {
        const int middle = (low + high) >> 1;
        if (between(cold[middle], warm[middle], at->temperature.fraction) <= wanted) {
            low = middle;
        } else {
            high = middle;
        }
    }
    below = between(cold[low], warm[low], at->temperature.fraction);
    above = between(cold[high], warm[high], at->temperature.fraction);
    return clamp(between(curve_socs[low], curve_socs[high], (wanted - below) / (above - below)), 0.0f, 1.0f);
}

static float celsius(const soc_state *s) { return (float)s->temperature * (1.0f / 128.0f); }

static float *pair_a(soc_state *s, int pair)
{
#if SOC_PAIRS > 1
    if (pair < SOC_PAIRS - 1) {
        return &s->pair_a[pair];
    }
#endif
    (void)pair;
    return &s->x[SLOW_A];
}

/* What the circuit takes off the source voltage, with the file's resistance. */
typedef struct {
    float total_v;
    float relaxing_v; /* the RC pairs' part */
    float series_ohm, fast_ohm, slow_ohm; /* its slopes in the current, in the faster pairs' and in the slowest's */
} drop;

static void find_drop(drop *found, soc_state *s, const point *at, float current_a)
{
    const float kelvin = most(celsius(s), -60.0f) + 273.15f;
    const float arrhenius = 1.0f + exp_minus_1(ACTIVATION_K * (1.0f / kelvin - 1.0f / 298.15f));
    int pair;
    found->relaxing_v = found->fast_ohm = found->slow_ohm = 0.0f;
    ROLLED for (pair = 0; pair < SOC_PAIRS; pair++) {
        const float knee_a = pairs[pair].knee_a, r_ohm = arrhenius * look_up(&pairs[pair].r_ohm, at);
        float load_a = *pair_a(s, pair);
        found->fast_ohm += found->slow_ohm;
        found->slow_ohm = r_ohm;
        if (knee_a > 0.0f) {
            found->slow_ohm *= knee_a / SQRT(squared(knee_a) + squared(load_a) + s->d[SLOW_A]);
            load_a = knee_a * inverse_sinh(load_a / knee_a);
        }
        found->relaxing_v += r_ohm * load_a;
    }
    found->series_ohm = arrhenius * look_up(current_a < 0.0f ? &r0_charge_ohm : &r0_ohm, at);
    found->total_v = found->relaxing_v + found->series_ohm * current_a;
    if (SATURATION_A > 0.0f) {
        found->total_v += arrhenius * look_up(&saturation_v, at) * inverse_sinh(current_a / most(SATURATION_A, 1e-30f));
    }
}

/* ---- The covariance, P = U D U'. In this form rounding cannot make a variance negative. ---- */

ONCE static float soc_variance(const soc_state *s)
{
    return s->d[0] + squared(U(s, 0, 1)) * s->d[1] + squared(U(s, 0, 2)) * s->d[2] + squared(U(s, 0, 3)) * s->d[3] +
           squared(U(s, 0, 4)) * s->d[4] + squared(U(s, 0, 5)) * s->d[5];
}

/* Scale state k's error by `kept`, and add independent noise to it (Bierman's update, then Agee and Turner's). */
ONCE static void add_noise(soc_state *s, int k, float kept, float variance)
{
    float moved[SOC_STATES], *column = &s->u[COLUMN(k)], *row;
    const float after = kept * kept * s->d[k] + variance + 1e-24f, share = s->d[k] / after;
    float weight = share * variance;
    int i, j;
    s->d[k] = after;
    ROLLED for (j = k, row = column + k; j < SOC_STATES - 1; j++) {
        row += j;
        *row *= kept;
    }
    ROLLED for (i = 0; i < k; i++) {
        moved[i] = column[i];
        column[i] *= kept * share;
    }
    ROLLED for (j = k - 1; j >= 0; j--) {
        const float along = moved[j], widened = s->d[j] + weight * along * along;
        const float ratio = weight / widened, gain = ratio * along;
        weight = ratio * s->d[j];
        s->d[j] = widened;
        column -= j;
        ROLLED for (i = 0; i < j; i++) {
            moved[i] -= along * column[i];
            column[i] += gain * moved[i];
        }
    }
}

/* A compensated sum, since a float near 1 would lose any step under 3e-8. */
static void move_soc(soc_state *s, float change)
{
    const float owed = change + s->soc_carry, sum = s->x[SOC] + owed;
    s->soc_carry = owed - (sum - s->x[SOC]);
    s->x[SOC] = clamp(sum, -0.03f, 1.03f);
}

/* Bierman's measurement update, with the Jacobian h. An outlier moves the states less, the larger it is. */
ONCE static void correct(soc_state *s, const float *h, float innovation, float noise)
{
    float gain[SOC_STATES], *column = s->u, variance = noise;
    const float *u = s->u;
    int i, j;
    /* U' h, written out, as loops would take three times the instructions. Each gives way to its gain below. */
    gain[0] = h[0];
    gain[1] = h[1] + u[0] * h[0];
    gain[2] = h[2] + u[1] * h[0] + u[2] * h[1];
    gain[3] = h[3] + u[3] * h[0] + u[4] * h[1] + u[5] * h[2];
    gain[4] = h[4] + u[6] * h[0] + u[7] * h[1] + u[8] * h[2] + u[9] * h[3];
    gain[5] = h[5] + u[10] * h[0] + u[11] * h[1] + u[12] * h[2] + u[13] * h[3] + u[14] * h[4];
    ROLLED for (j = 0; j < SOC_STATES; column += j++) {
        const float before = variance, own = s->d[j] * gain[j], step = gain[j] / before;
        variance += own * gain[j];
        s->d[j] *= before / variance;
        gain[j] = own;
        ROLLED for (i = 0; i < j; i++) {
            const float old = column[i];
            column[i] = old - step * gain[i];
            gain[i] += old * own;
        }
    }
    /* Shallow cycles repeat one error in the curve, so they leave the capacity alone, much as in Schmidt's filter. */
    if (ABS(s->swing) < DEEP_SWING) {
        s->d[FADE] = least(s->d[FADE] + squared(gain[FADE]) / variance, 0.04f);
        gain[FADE] = 0.0f;
    }
    innovation /= most(variance, squared(innovation / OUTLIER_SIGMAS));
    move_soc(s, gain[SOC] * innovation);
    s->x[BIAS] += gain[BIAS] * innovation;
    s->x[SLOW_A] += gain[SLOW_A] * innovation;
    s->x[RESISTANCE] = clamp(s->x[RESISTANCE] + gain[RESISTANCE] * innovation, 0.125f, 20.0f);
    s->x[FADE] = clamp(s->x[FADE] + gain[FADE] * innovation, 0.75f, 3.0f);
    s->x[OFFSET_A] = clamp(s->x[OFFSET_A] + gain[OFFSET_A] * innovation, -0.08f * CAPACITY_AH, 0.08f * CAPACITY_AH);
}

/* ---- The filter ---- */

/* What is known of the latest sample, besides what the state keeps. */
typedef struct {
    point at;
    int has_temperature;
    float sensed;   /* 1, or 0 if the current sensor was off since the last sample */
    float unseen_a; /* the standard deviation of the mean current since then */
} sample;

/* The SOC that a charge adds, with the file's capacity. */
static float stored(float drawn_as)
{
    return -drawn_as * SOC_PER_AS * (drawn_as < 0.0f ? COULOMBIC_EFFICIENCY : 1.0f);
}

/* The random walks are slow, so they take turns, each at three times its strength. That saves 400 instructions. */
static void add_drift(soc_state *s, const sample *now, float travel, float excess)
{
    const int k = s->pending_s > GAP_S || s->turn > 1 ? OFFSET_A : RESISTANCE + s->turn;
    float variance = squared(OFFSET_DRIFT_RATE * CAPACITY_AH) / 3600.0f * s->pending_s;
    if (k == RESISTANCE) {
        variance = squared(s->x[RESISTANCE] * (now->has_temperature ? RESISTANCE_DRIFT : NO_TEMPERATURE_STD)) * travel;
    } else if (k == FADE) {
        variance = (squared(CAPACITY_DRIFT) + squared(MISFIT_CAPACITY_DRIFT) * excess) * travel;
    }
    add_noise(s, k, 1.0f, 3.0f * variance);
    s->turn = (unsigned char)(k == OFFSET_A ? 0 : s->turn + 1);
}

/* Across the pending time: x <- f(x), P <- F P F' + Q. */
ONCE static void predict(soc_state *s, const sample *now)
{
    const float dt_s = s->pending_s, drawn_as = s->pending_as - now->sensed * s->x[OFFSET_A] * dt_s;
    const float current_a = drawn_as / dt_s, added = stored(drawn_as), travel = ABS(added), r = s->x[RESISTANCE];
    const float excess = most(s->misfit - 1.0f, 0.0f);
    /* Towards either end the curve steepens, and its error changes faster. */
    const float to_end = 0.7f * ABS(0.5f - ABS(s->x[SOC] - 0.5f)) + 0.004f;
    const float like_template = least(2.0f * FILE_RESISTANCE_STD, 1.0f);
    const float bias_travel = least(BIAS_TRAVEL + TEMPLATE_BIAS_TRAVEL * like_template, to_end);
    const float forgotten = -exp_minus_1(-travel / bias_travel - dt_s * (1.0f / BIAS_LASTS_S));
    /* A resistance far from the file's is the first sign of a worn cell. */
    const float misfit = squared(s->x[BIAS]) + squared(r - 1.0f) / (r * (0.01f + squared(FILE_RESISTANCE_STD)));
    float settled = 0.0f;
    int pair;

    ROLLED for (pair = 0; pair < SOC_PAIRS; pair++) {
        float *load_a = pair_a(s, pair);
        settled = -exp_minus_1(-dt_s / look_up(&pairs[pair].tau_s, &now->at));
        *load_a += settled * (current_a - *load_a);
    }
    if (LINEAR_HYSTERESIS) {
        s->hysteresis = clamp(s->hysteresis + HYSTERESIS_RATE * added, -1.0f, 1.0f);
    } else {
        s->hysteresis -= exp_minus_1(-HYSTERESIS_RATE * travel) * ((added < 0.0f ? -1.0f : 1.0f) - s->hysteresis);
    }
    move_soc(s, s->x[FADE] * added);
    s->x[BIAS] -= forgotten * s->x[BIAS];
    s->swing = (s->swing + added) / (1.0f + travel);
    s->misfit += travel / (travel + 0.15f) * (least(misfit, 10.0f) - s->misfit);

    U(s, SOC, FADE) += added;
    U(s, SOC, OFFSET_A) += added * U(s, FADE, OFFSET_A) + now->sensed * s->x[FADE] * dt_s * SOC_PER_AS;
    s->d[SOC] += (squared(COUNT_DRIFT) + squared(MISFIT_COUNT_DRIFT) * excess) * travel;
    add_noise(s, BIAS, 1.0f - forgotten, forgotten * (2.0f - forgotten) * (1.0f + 0.3f * excess));
    add_noise(s, SLOW_A, 1.0f - settled, squared(0.06f * current_a) * settled);
    U(s, SLOW_A, OFFSET_A) -= now->sensed * settled;
    add_drift(s, now, travel, excess);
    s->pending_s = s->pending_as = 0.0f;
}

/* At the first voltage, the RC pairs hold what is left of a load that was not seen. Returns its uncertainty. */
static float assume_past_load(soc_state *s, sample *now)
{
    const int loaded = ABS(s->current_a) > REST_RATE * CAPACITY_AH || s->current_age_s > 0.0f;
    const float most_a = PAST_LOAD_RATE * CAPACITY_AH, past_a = loaded ? clamp(s->current_a, -most_a, most_a) : 0.0f;
    const float std_a = (loaded ? PAST_LOAD_STD_RATE : RESTED_STD_RATE) * CAPACITY_AH;
    int pair;
    for (pair = 0; pair < SOC_PAIRS; pair++) {
        *pair_a(s, pair) = past_a;
    }
    s->hysteresis = -0.7f / most_a * past_a;
    s->d[SLOW_A] = squared(std_a);
    if (!now->has_temperature) {
        s->d[RESISTANCE] += squared(NO_TEMPERATURE_STD);
    }
    locate(&now->at.soc, circuit_socs, LENGTH(circuit_socs), 0.5f); /* the guess may be at an end, where R is extreme */
    return std_a;
}

/* At a first voltage, measure the SOC by the whole range that this OCV allows. Later, an estimate outside that range
 * shows a load that was not seen. The cell may still be relaxing from it, so the next voltage counts as a first. */
static void place_by_ocv(soc_state *s, const point *at, float open_v, float std_v, int first)
{
    static const float jacobian[SOC_STATES] = {1.0f};
    const float low = soc_at_ocv(at, open_v - 2.0f * std_v), high = soc_at_ocv(at, open_v + 2.0f * std_v);
    const float away = 0.5f * (low + high) - s->x[SOC];
    const int unguessed = s->d[SOC] > squared(0.5f * (GUESS_STD + WIDEST_STD));
    if (!first) {
        if (ABS(away) > 0.5f * (high - low)) {
            s->x[SOC] += away;
            s->d[SOC] += 4.0f * squared(away);
            s->d[FADE] = most(s->d[FADE], least(squared(away), 0.01f));
            s->x[BIAS] = 0.0f;
            s->d[BIAS] += 1.0f;
            s->voltage_age_s = -1.0f;
        }
        return;
    }
    /* The variance is wide, since the updates that follow use the same evidence again. */
    correct(s, jacobian, away, squared(0.7f * (high - low)) + squared(0.005f));
    if (unguessed && s->x[SLOW_A] == 0.0f) { /* at rest, with nothing else to go by */
        s->x[SOC] = soc_at_ocv(at, open_v);
    }
}

ONCE static void take_voltage(soc_state *s, sample *now, float voltage_v)
{
    const int first = s->voltage_age_s < 0.0f;
    const float past_std_a = first ? assume_past_load(s, now) : 0.0f;
    const float current_a = s->current_a - s->x[OFFSET_A], r = s->x[RESISTANCE], age_s = s->voltage_age_s;
    const float unknown_a = UNKNOWN_STD_RATE * CAPACITY_AH * s->current_age_s / (s->current_age_s + HOLD_S);
    float error = look_up(&error_v, &now->at), bias_v2 = squared(SENSOR_STD_V), bias_std_v;
    drop lost;

    find_drop(&lost, s, &now->at, current_a);
    if (!now->has_temperature) { /* a high resistance then means a cold cell, which the model fits less well */
        error *= 1.0f + 2.0f * ABS(r - 1.0f);
        bias_v2 *= 2.0f;
    }
    bias_v2 += squared(BIAS_PER_ERROR * error) + squared(BIAS_PER_OCV_ERROR * look_up(&ocv_error_v, &now->at)) +
               squared(unknown_a * (lost.series_ohm + lost.fast_ohm));
    bias_std_v = SQRT(bias_v2);
    s->voltage_age_s = 0.0f;

    if (first || s->misfit_s > MISFIT_S) {
        const float past_v2 = squared(past_std_a * (lost.fast_ohm + lost.slow_ohm));
        const float drop_v2 = squared(lost.total_v) * (squared(FIRST_DROP_STD * r) + s->d[RESISTANCE]);
        place_by_ocv(s, &now->at, voltage_v + r * lost.total_v,
                     SQRT(bias_v2 + squared(TYPICAL_HYSTERESIS_V) + past_v2 + drop_v2), first);
        s->misfit_s = 0;
        if (first) {
            /* What looks like rest may be a pause in a drive, unless the cell is full. */
            const float paused_a = PAST_LOAD_STD_RATE * CAPACITY_AH * (1.0f - s->x[SOC]);
            const float paused_v = paused_a * (lost.fast_ohm + lost.slow_ohm);
            s->hysteresis = s->x[SOC] > 0.97f ? 1.0f : s->hysteresis; /* a cell gets full by charging */
            s->d[BIAS] += 0.5f * squared(TYPICAL_HYSTERESIS_V) / bias_v2;
            s->scatter_v2 = 6.0f * (past_v2 + squared(paused_v)); /* so that it waits for the faster pairs to settle */
            s->d[SOC] += squared(3.0f * paused_v); /* as on a curve of 1/3 V from empty to full */
            s->d[SLOW_A] += squared(paused_a);
        }
    } else {
        /* The slope is of a line through the curve over the uncertain range of SOC, not of its tangent. */
        const float soc = s->x[SOC], reach = clamp(2.3f * SQRT(soc_variance(s)), 0.002f, 0.3f);
        const float low = most(soc - reach, -0.04f), high = least(soc + reach, 1.04f);
        const float low_v = source_v(s, &now->at, low), middle_v = source_v(s, &now->at, soc);
        const float slope_v = (source_v(s, &now->at, high) - low_v) / (high - low);
        const float bend_v = (low_v + slope_v * (soc - low) - middle_v) * (1.0f / 3.0f);
        const float residual_v = voltage_v - (middle_v + bend_v - r * lost.total_v);
        const float innovation_v = residual_v - bias_std_v * s->x[BIAS];
        const float load_a4 = squared(squared(current_a) + squared(s->x[SLOW_A]));
        const float drop_v2 = squared(NOISE_PER_DROP * lost.total_v) + squared(NOISE_PER_RELAXING * lost.relaxing_v) +
                              squared(lost.fast_ohm * now->unseen_a);
        const float expected_v2 = squared(NOISE_PER_ERROR * error) + squared(r) * drop_v2 + 1e-8f;
        const float noise_v2 = expected_v2 + s->scatter_v2;
        float jacobian[SOC_STATES];
        jacobian[SOC] = slope_v;
        jacobian[BIAS] = bias_std_v;
        jacobian[SLOW_A] = -r * lost.slow_ohm;
        /* The voltage does not follow a current sensor's noise at rest, which must not pass for a low resistance. */
        jacobian[RESISTANCE] = -lost.total_v * load_a4 / (load_a4 + squared(squared(REST_RATE * CAPACITY_AH)));
        jacobian[FADE] = 0.0f;
        jacobian[OFFSET_A] = r * (lost.series_ohm + lost.fast_ohm);
        correct(s, jacobian, innovation_v,
                noise_v2 + squared(bend_v) + (noise_v2 * NOISE_LASTS_S + squared(bend_v) * BEND_LASTS_S) / age_s);
        if (squared(residual_v) > squared(MISFIT_SIGMAS) * (bias_v2 + expected_v2)) {
            s->misfit_s = (unsigned char)(s->misfit_s + (age_s > 5.0f ? 8 : 1)); /* four readings at least */
        } else {
            s->misfit_s = 0;
        }
        s->scatter_v2 += age_s / (age_s + SCATTER_LASTS_S) *
                         (least(squared(innovation_v), 16.0f * (noise_v2 + squared(bend_v))) - s->scatter_v2);
    }
}

/* The last sample's current has flowed until this one. Where that is in doubt, the SOC's variance grows. */
static void count_charge(soc_state *s, sample *now, float dt_s, float current_a)
{
    const int has_current = ABS(current_a) <= MOST_A;
    const float change_a = has_current ? ABS(current_a - s->current_a) : 0.0f;
    float unsure_as;
    now->sensed = 1.0f;
    now->unseen_a = 0.7f * change_a * dt_s / (dt_s + LOAD_LASTS_S);
    unsure_as = now->unseen_a * dt_s;
    if (dt_s > GAP_S) { /* The cell rested, unless the same current flows on both sides and could have throughout. */
        const float after = s->x[SOC] + stored((s->current_a - s->x[OFFSET_A]) * dt_s);
        if (!(has_current && change_a < 0.2f * ABS(current_a) && ABS(after - 0.5f) < 0.55f)) {
            /* A load may have ended late or begun early, and a cell loses up to 3 % a month. */
            unsure_as = (ABS(s->current_a) + change_a) * GAP_S + 1e-8f / SOC_PER_AS * dt_s;
            s->current_a = now->sensed = now->unseen_a = 0.0f;
            s->misfit_s = MISFIT_S; /* it may have been used meanwhile, so one contradiction is enough */
        }
    }
    s->pending_s += dt_s;
    s->pending_as += s->current_a * dt_s;
    if (has_current) {
        s->current_a = current_a;
    }
    if (!has_current || s->current_age_s > 0.0f) { /* an error that lasts adds up in proportion to time */
        s->current_age_s += dt_s + 1e-9f;
        s->d[SOC] += squared(UNKNOWN_STD_RATE / 3600.0f) * 2.0f * s->current_age_s * dt_s;
        if (has_current) {
            if (s->current_age_s > HOLD_S) { /* the RC pairs have missed the load, as at the start */
                s->voltage_age_s = -1.0f;
            }
            s->current_age_s = 0.0f;
        } else if (s->current_age_s > HOLD_S) {
            s->current_a = s->x[OFFSET_A];
        }
    }
    s->d[SOC] = least(s->d[SOC] + squared(unsure_as * SOC_PER_AS), squared(WIDEST_STD));
}

size_t soc_state_size(void) { return sizeof(soc_state); }

ONCE void soc_init(void *state, float initial_soc)
{
    soc_state *s = (soc_state *)state;
    const int guessed = ABS(initial_soc - 0.5f) <= 1.0f;
    size_t byte;
    ROLLED for (byte = 0; byte < sizeof(soc_state); byte++) {
        ((volatile unsigned char *)state)[byte] = 0; /* volatile, or the compiler would call memset */
    }
    s->x[SOC] = guessed ? clamp(initial_soc, 0.0f, 1.0f) : 0.5f;
    s->x[RESISTANCE] = s->x[FADE] = 1.0f;
    s->d[SOC] = squared(guessed ? GUESS_STD : WIDEST_STD);
    s->d[BIAS] = 1.0f;
    s->d[SLOW_A] = squared(RESTED_STD_RATE * CAPACITY_AH);
    s->d[RESISTANCE] = squared(RESISTANCE_STD) + squared(FILE_RESISTANCE_STD);
    s->d[FADE] = squared(CAPACITY_STD) + squared(FILE_CAPACITY_STD);
    s->d[OFFSET_A] = squared(OFFSET_STD_RATE * CAPACITY_AH);
    U(s, RESISTANCE, FADE) = 0.5f; /* a cell that has lost capacity has gained resistance */
    s->temperature = 25 * 128;
    s->voltage_age_s = -1.0f;
}

void soc_step(void *state, float dt_s, float current_a, float voltage_v, float temperature_c, float *soc,
              float *soc_std)
{
    soc_state *s = (soc_state *)state;
    sample now;
    float estimate, variance;
    int due;

    dt_s = clamp(dt_s, 0.0f, 1e9f);
    count_charge(s, &now, dt_s, current_a);
    now.has_temperature = ABS(temperature_c - 50.0f) < 150.0f;
    if (now.has_temperature) {
        s->temperature = (short)(temperature_c * 128.0f);
    }
    if (s->voltage_age_s >= 0.0f) {
        s->voltage_age_s += dt_s;
    }
    due = voltage_v >= LOWEST_V && voltage_v <= HIGHEST_V && (s->voltage_age_s < 0.0f || s->voltage_age_s >= PERIOD_S);
    if (due || s->pending_s >= PERIOD_S) {
        locate(&now.at.temperature, temperatures_c, LENGTH(temperatures_c), celsius(s));
        now.at.temperature.fraction = clamp(now.at.temperature.fraction, 0.0f, 1.0f);
        locate(&now.at.soc, circuit_socs, LENGTH(circuit_socs), s->x[SOC]);
        if (s->pending_s > 1e-9f) {
            predict(s, &now);
        }
        if (due) {
            take_voltage(s, &now, voltage_v);
        }
    }

    variance = soc_variance(s);
    if (!(ABS(variance + s->soc_carry) < 1e12f)) { /* NaN, as in a state that was read from erased flash */
        soc_init(state, NAN);
        variance = s->d[SOC];
    }
    estimate = clamp(s->x[SOC] + s->x[FADE] * stored(s->pending_as - s->x[OFFSET_A] * s->pending_s), 0.0f, 1.0f);
    /* No voltage can correct a lasting error in the file's curve, or in what it calls empty. */
    variance += squared(LEAST_STD) + (squared(FILE_EMPTY_STD) + squared(0.35f * FILE_CURVE_STD)) * (1.0f - estimate);
    variance += squared(0.003f * (float)s->misfit_s);
    if (soc) {
        *soc = estimate;
    }
    if (soc_std) {
        *soc_std = least(SQRT(variance), 0.5f);
    }
}

float soc_capacity_ah(const void *state, float *std)
{
    const soc_state *s = (const soc_state *)state;
    const float capacity_ah = CAPACITY_AH / s->x[FADE];
    if (std) {
        *std = capacity_ah * SQRT(s->d[FADE] + squared(U(s, FADE, OFFSET_A)) * s->d[OFFSET_A]) / s->x[FADE];
    }
    return capacity_ah;
}

float soc_current_offset_a(const void *state, float *std)
{
    const soc_state *s = (const soc_state *)state;
    if (std) {
        *std = SQRT(s->d[OFFSET_A]);
    }
    return s->x[OFFSET_A];
}
