/* The bench: it accepts commands, keeps the watchdog, works the contactor and sends samples. See docs/protocol.md. */
#ifndef BENCH_H
#define BENCH_H

#include "packet.h"
#include "regulator.h"

#define CHANNELS (1u + CELLS + SENSORS)

enum { CONTACTOR_OPEN, CONTACTOR_PRECHARGE, CONTACTOR_CLOSED };

/* All zeros is the safe state. */
struct command {
    struct setpoint setpoint;
    uint8_t contactor;
    uint8_t balancing[BALANCING_BYTES];
};

struct bench {
    struct command latest, applied; /* the latest is applied when the next period starts */
    uint16_t last_command, next_sample;
    uint32_t heartbeat_us, period_start_us, control_us, precharge_start_us;
    bool sample_due;
    bool watchdog_tripped;
    bool awaiting_open; /* after a reset or a trip, only a command to open is acted on */
    bool precharging, precharged;
    uint8_t bleeding[BALANCING_BYTES]; /* those of the commanded cells that may be bled */
    struct regulator regulator;
};

/* Puts the outputs in the safe state. Call it first. */
void bench_init(struct bench *bench);

/* Call it every millisecond or so. */
void bench_poll(struct bench *bench);

/* Takes an intact packet from a link. Call it from the same loop as bench_poll, never from an interrupt. */
void bench_receive(struct bench *bench, const struct packet *packet);

#endif
