/* What the portable code needs of a board. bench.ino has these functions for an Arduino. */
#ifndef BOARD_H
#define BOARD_H

#include "packet.h"

#define NO_READING 0xFFFFu

/* A free-running clock. It must use all 32 bits, and wraps after 71 minutes. */
uint32_t board_time_us(void);

/* A channel's count, or NO_READING. Channel 0 is the current. The cells' voltages follow, then the temperatures. */
uint16_t board_read_adc(uint16_t channel);

/* The contactor's own feedback, not what it was told. */
bool board_contactor_closed(void);

void board_set_relays(bool precharge, bool contactor);

/* Positive is a discharge. It is always finite, and within LOAD_MAX_A and SUPPLY_MAX_A. */
void board_set_current(float current_a);

void board_set_bleed(uint16_t cell, bool on);

/* Pass the packet to serial_send or can_send. This must not wait for a host: drop what cannot be sent. */
void board_send(const struct packet *packet);

#endif
