/* Packets over a serial port, framed as in SLIP. */
#ifndef SERIAL_LINK_H
#define SERIAL_LINK_H

#include "packet.h"

/* Start with all zeros. */
struct serial_link {
    struct packet packet;
    bool has_kind, escaped, broken;
};

/* Take one byte. Returns the intact packet that it completes, valid until the next call, or NULL. */
const struct packet *serial_receive(struct serial_link *link, uint8_t byte);

void serial_send(const struct packet *packet, void (*write_byte)(uint8_t byte));

#endif
