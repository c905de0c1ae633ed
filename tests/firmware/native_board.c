/* A board for the portable firmware on this computer, whose clock and inputs the test supplies.
 *
 * In, on each line:  milliseconds to run, the feedback, each channel's count, then the received bytes in hex or "-".
 * Out, on each line: the bytes sent in hex, then the relays, the current and the bleeding cells.
 * With the argument "can", the bytes are frames of 11: the ID's two, the length, and eight of data. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench.h"
#include "board.h"
#include "can_link.h"
#include "serial_link.h"

static struct bench bench;
static struct serial_link serial;
static struct can_link can;
static bool on_can, precharge_on, contactor_on;
static unsigned feedback, counts[CHANNELS];
static uint32_t now_us = UINT32_MAX - 2500000u; /* so that every test sees the clock wrap */
static float set_a;
static char bleeding[CELLS + 1];

uint32_t board_time_us(void) { return now_us; }
uint16_t board_read_adc(uint16_t channel) { return (uint16_t)counts[channel]; }
bool board_contactor_closed(void) { return feedback != 0; }
void board_set_relays(bool precharge, bool contactor) { precharge_on = precharge, contactor_on = contactor; }
void board_set_current(float current_a) { set_a = current_a; }
void board_set_bleed(uint16_t cell, bool on) { bleeding[cell] = on ? '1' : '0'; }

static void write_byte(uint8_t byte) { printf("%02x", byte); }

static void write_frame(uint16_t id, const uint8_t *data)
{
    printf("%02x%02x08", id & 255u, (unsigned)id >> 8);
    for (int at = 0; at < 8; at++)
        write_byte(data[at]);
}

void board_send(const struct packet *packet)
{
    if (on_can)
        can_send(&can, packet, write_frame);
    else
        serial_send(packet, write_byte);
}

static void take(uint8_t byte)
{
    static uint8_t frame[11], filled;
    const struct packet *packet = NULL;
    if (!on_can) {
        packet = serial_receive(&serial, byte);
    } else {
        frame[filled++] = byte;
        if ((filled %= sizeof frame) == 0)
            packet = can_receive(&can, get_u16(frame), frame + 3, frame[2]);
    }
    if (packet)
        bench_receive(&bench, packet);
}

int main(int count, char **arguments)
{
    static char hex[1 << 16];
    int duration_ms;
    on_can = count > 1 && strcmp(arguments[1], "can") == 0;
    bench_init(&bench);
    while (scanf("%d %u", &duration_ms, &feedback) == 2) {
        for (unsigned channel = 0; channel < CHANNELS; channel++)
            if (scanf("%u", &counts[channel]) != 1)
                return 1;
        if (scanf("%65535s", hex) != 1)
            return 1;
        if (duration_ms < 0) /* the main loop is held up for that long */
            now_us += 1000u * (uint32_t)-duration_ms;
        for (const char *at = hex; at[0] && at[1]; at += 2)
            take((uint8_t)strtol((char[]){at[0], at[1], 0}, NULL, 16));
        for (; duration_ms > 0; duration_ms--, now_us += 1000u)
            bench_poll(&bench);
        printf(",%d,%d,%.9g,%s\n", precharge_on, contactor_on, (double)set_a, bleeding);
        fflush(stdout);
    }
    return 0;
}
