#include "bench.h"

#include <float.h>
#include <string.h>

#include "board.h"

#if CELLS < 1 || CELLS > 256 || SENSORS > 256
#error "The protocol carries 1 to 256 cells, and up to 256 temperatures."
#endif
#if WATCHDOG_MS > 65535 || WATCHDOG_MS * 1000 < 3 * PERIOD_US || SETTLE_US >= PERIOD_US
#error "WATCHDOG_MS must be from three periods to 65535, and SETTLE_US less than a period."
#endif
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Build without -ffast-math, which would remove the tests for NaN."
#endif

enum { PROTOCOL_VERSION = 1, REQUEST_HELLO = 0 };
enum { FLAG_CLOSED = 1, FLAG_LIMITED = 2, FLAG_WATCHDOG = 4 };

static const struct calibration {
    float scale, offset;
    uint16_t top;
} calibration[] = CALIBRATION;

typedef char calibration_has_a_row_for_each_channel[sizeof calibration / sizeof *calibration == CHANNELS ? 1 : -1];

/* Only differences of times are compared, so the clock may wrap. */
static uint32_t since_us(uint32_t then_us)
{
    return board_time_us() - then_us;
}

/* Outputs */

/* Zero if there is no reading within the channel's range. */
static float read_cell_v(uint16_t cell)
{
    const struct calibration *channel = &calibration[1 + cell];
    uint16_t count = board_read_adc((uint16_t)(1 + cell));
    return count == 0 || count >= channel->top ? 0.0f : (float)count * channel->scale + channel->offset;
}

static struct voltages read_voltages(void)
{
    struct voltages voltages = {true, FLT_MAX, -FLT_MAX, 0.0f};
    for (uint16_t cell = 0; cell < CELLS; cell++) {
        float cell_v = read_cell_v(cell);
        if (cell_v <= 0.0f)
            voltages.known = false;
        if (cell_v < voltages.lowest_v)
            voltages.lowest_v = cell_v;
        if (cell_v > voltages.highest_v)
            voltages.highest_v = cell_v;
        voltages.pack_v += cell_v;
    }
    return voltages;
}

/* Even a command straight from open to closed goes through precharge. */
static void time_precharge(struct bench *bench)
{
    if (bench->applied.contactor == CONTACTOR_OPEN) {
        bench->precharging = bench->precharged = false;
    } else if (!bench->precharging) {
        bench->precharging = true;
        bench->precharge_start_us = board_time_us();
    } else if (since_us(bench->precharge_start_us) >= PRECHARGE_MS * 1000UL) {
        bench->precharged = true;
    }
}

/* A bleed resistor can empty a cell too, so it has the same lower limit as the load. */
static void drive_bleeds(struct bench *bench)
{
    memset(bench->bleeding, 0, sizeof bench->bleeding);
    for (uint16_t cell = 0; cell < CELLS; cell++) {
        uint8_t bit = (uint8_t)(1u << cell % 8);
        bool on = (bench->applied.balancing[cell / 8] & bit) != 0 && read_cell_v(cell) > CELL_MIN_V;
        if (on)
            bench->bleeding[cell / 8] |= bit;
        board_set_bleed(cell, on);
    }
}

static void drive_outputs(struct bench *bench)
{
    const struct command *command = &bench->applied;
    time_precharge(bench);
    bool close = command->contactor == CONTACTOR_CLOSED && bench->precharged;
    bool connected = close && board_contactor_closed();
    if (connected) {
        struct voltages voltages = read_voltages();
        regulator_step(&bench->regulator, &command->setpoint, &voltages);
    } else {
        memset(&bench->regulator, 0, sizeof bench->regulator);
    }
    /* The current comes first, so that it is already falling when the contacts part. */
    board_set_current(bench->regulator.current_a);
    board_set_relays(bench->precharging && !connected, close);
    drive_bleeds(bench);
    bench->control_us = board_time_us();
}

static void apply_latest(struct bench *bench)
{
    bench->applied = bench->latest;
    drive_outputs(bench);
}

static void check_watchdog(struct bench *bench)
{
    if (since_us(bench->heartbeat_us) < WATCHDOG_MS * 1000UL)
        return;
    if (bench->latest.contactor != CONTACTOR_OPEN)
        bench->watchdog_tripped = bench->awaiting_open = true;
    memset(&bench->latest, 0, sizeof bench->latest);
    apply_latest(bench);
    bench->heartbeat_us = board_time_us();
}

/* Sending */

static void put_counts(struct packet *packet, uint16_t first, uint16_t end)
{
    for (uint16_t channel = first; channel < end; channel++)
        packet_put_u16(packet, board_read_adc(channel));
    packet_end_section(packet);
}

static void send_sample(struct bench *bench)
{
    struct packet packet;
    uint8_t flags = 0;
    bool bleeding = false;
    if (board_contactor_closed())
        flags |= FLAG_CLOSED;
    if (bench->regulator.limited)
        flags |= FLAG_LIMITED;
    if (bench->watchdog_tripped)
        flags |= FLAG_WATCHDOG;

    packet_begin(&packet, KIND_SAMPLE);
    packet_put_u16(&packet, bench->next_sample++);
    packet_put_u32(&packet, bench->period_start_us);
    packet_put_u16(&packet, bench->last_command);
    packet_put_u8(&packet, flags);
    packet_put_u8(&packet, 0);
    put_counts(&packet, 0, 1);
    put_counts(&packet, 1, 1 + CELLS);
    put_counts(&packet, 1 + CELLS, CHANNELS);
    for (uint8_t at = 0; at < BALANCING_BYTES; at++)
        bleeding = bleeding || bench->bleeding[at] != 0;
    for (uint8_t at = 0; bleeding && at < BALANCING_BYTES; at++)
        packet_put_u8(&packet, bench->bleeding[at]);
    packet_end_section(&packet);
    packet_seal(&packet);
    board_send(&packet);
}

static void put_scales(struct packet *packet, uint16_t first, uint16_t end)
{
    for (uint16_t channel = first; channel < end; channel++) {
        packet_put_f32(packet, calibration[channel].scale);
        packet_put_u16(packet, calibration[channel].top);
    }
}

static void put_offsets(struct packet *packet, uint16_t first, uint16_t end)
{
    for (uint16_t channel = first; channel < end; channel++) {
        packet_put_f32(packet, calibration[channel].offset);
        packet_end_page(packet);
    }
}

static void put_calibration_sections(struct packet *packet, uint16_t first, uint16_t end)
{
    put_scales(packet, first, end);
    packet_end_section(packet);
    put_offsets(packet, first, end);
    packet_end_section(packet);
}

static void send_hello(const struct bench *bench)
{
    struct packet packet;
    packet_begin(&packet, KIND_HELLO);
    packet_put_u8(&packet, PROTOCOL_VERSION);
    packet_put_u8(&packet, 0); /* not in lock step */
    packet_put_u16(&packet, CELLS);
    packet_put_u16(&packet, SENSORS);
    packet_put_u16(&packet, PARALLEL);
    packet_put_u32(&packet, PERIOD_US);
    packet_put_u16(&packet, WATCHDOG_MS);
    packet_put_f32(&packet, BLEED_OHM);
    packet_put_u16(&packet, bench->next_sample);
    packet_put_u16(&packet, bench->last_command);
    packet_end_page(&packet);
    put_scales(&packet, 0, 1);
    put_offsets(&packet, 0, 1);
    packet_end_section(&packet);
    put_calibration_sections(&packet, 1, 1 + CELLS);
    put_calibration_sections(&packet, 1 + CELLS, CHANNELS);
    packet_seal(&packet);
    board_send(&packet);
}

/* Receiving */

/* Every comparison with NaN is false, so this refuses NaN in any field. */
static bool is_in_range(const struct command *command)
{
    const struct setpoint *setpoint = &command->setpoint;
    return setpoint->mode <= MODE_VOLTAGE && command->contactor <= CONTACTOR_CLOSED &&
           setpoint->value >= -FLT_MAX && setpoint->value <= FLT_MAX && setpoint->max_discharge_a >= 0.0f &&
           setpoint->max_charge_a >= 0.0f && setpoint->max_cell_voltage_v > 0.0f;
}

static bool read_command(const struct packet *packet, struct command *command)
{
    bool has_balancing = packet->size == (HEAD_PAGES + BALANCING_PAGES) * PAGE;
    if (packet->size != HEAD_PAGES * PAGE && !has_balancing)
        return false;
    memset(command, 0, sizeof *command);
    command->setpoint.mode = packet->bytes[PAGE + 2];
    command->contactor = packet->bytes[PAGE + 3];
    command->setpoint.value = get_f32(packet->bytes + 2 * PAGE);
    command->setpoint.max_discharge_a = get_f32(packet->bytes + 3 * PAGE);
    command->setpoint.max_charge_a = get_f32(packet->bytes + 4 * PAGE);
    command->setpoint.max_cell_voltage_v = get_f32(packet->bytes + 5 * PAGE);
    if (has_balancing && BLEED_OHM > 0.0f)
        memcpy(command->balancing, packet->bytes + HEAD_PAGES * PAGE, BALANCING_BYTES);
    return is_in_range(command);
}

static void take_command(struct bench *bench, const struct packet *packet)
{
    struct command command;
    if (!read_command(packet, &command))
        return;
    uint16_t sequence = get_u16(packet->bytes + PAGE), ahead = (uint16_t)(sequence - bench->last_command);
    if (ahead == 0 || ahead > 32767)
        return;
    check_watchdog(bench); /* a heartbeat that is late must not hide that it was */
    bench->last_command = sequence;
    bench->heartbeat_us = board_time_us();
    if (command.contactor == CONTACTOR_OPEN)
        bench->watchdog_tripped = bench->awaiting_open = false;
    if (bench->awaiting_open)
        return;
    bench->latest = command;
    if (command.contactor == CONTACTOR_OPEN) /* this does not wait for the next period */
        apply_latest(bench);
}

void bench_receive(struct bench *bench, const struct packet *packet)
{
    if (packet->kind == KIND_COMMAND)
        take_command(bench, packet);
    else if (packet->kind == KIND_REQUEST && packet->size == 2 * PAGE && packet->bytes[PAGE] == REQUEST_HELLO)
        send_hello(bench);
}

void bench_init(struct bench *bench)
{
    memset(bench, 0, sizeof *bench);
    bench->awaiting_open = true; /* a host that has not noticed a reset must not restart the current */
    bench->heartbeat_us = bench->period_start_us = board_time_us();
    apply_latest(bench);
}

void bench_poll(struct bench *bench)
{
    check_watchdog(bench);
    if (since_us(bench->period_start_us) >= PERIOD_US) {
        /* After a delay, skip samples with their sequence numbers, so that numbers and times still agree. */
        do {
            if (bench->sample_due)
                bench->next_sample++;
            bench->sample_due = true;
            bench->period_start_us += (uint32_t)PERIOD_US;
        } while (since_us(bench->period_start_us) >= PERIOD_US);
        apply_latest(bench);
    } else if (since_us(bench->control_us) >= CONTROL_US) {
        drive_outputs(bench);
    }
    if (bench->sample_due && since_us(bench->period_start_us) >= SETTLE_US) {
        bench->sample_due = false;
        send_sample(bench);
    }
}
