/* Packets over CAN, with a frame for each page. The sketch does not use it: an Uno has no CAN controller. */
#ifndef CAN_LINK_H
#define CAN_LINK_H

#include "packet.h"

#define CAN_BASE_ID 0x600u

/* Start with all zeros. */
struct can_link {
    struct can_assembly {
        struct packet packet;
        uint8_t number;
        uint16_t arrived; /* a bit for each page */
    } incoming[2];        /* a command and a request, whose frames may be mixed */
    uint8_t last_sent;
};

/* Take one standard data frame. Returns the intact packet that it completes, valid until the next call, or NULL. */
const struct packet *can_receive(struct can_link *link, uint16_t id, const uint8_t *data, uint8_t length);

void can_send(struct can_link *link, const struct packet *packet, void (*write_frame)(uint16_t id, const uint8_t *data));

#endif
