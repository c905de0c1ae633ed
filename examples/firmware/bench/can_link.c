#include "can_link.h"

#include <string.h>

#define FRAME_BYTES (2u + PAGE)

const struct packet *can_receive(struct can_link *link, uint16_t id, const uint8_t *data, uint8_t length)
{
    if (id < CAN_BASE_ID || id >= CAN_BASE_ID + 8u * (KIND_REQUEST + 1u) || length != FRAME_BYTES)
        return NULL;
    uint8_t kind = (uint8_t)((id - CAN_BASE_ID) / 8u), section = (uint8_t)((id - CAN_BASE_ID) % 8u);
    if (section > 1 || data[1] >= (section == 0 ? HEAD_PAGES : BALANCING_PAGES))
        return NULL;
    uint8_t page = (uint8_t)(section * HEAD_PAGES + data[1]);

    struct can_assembly *assembly = &link->incoming[kind];
    struct packet *packet = &assembly->packet;
    if (assembly->number != data[0]) { /* a newer packet replaces one that has lost a frame */
        assembly->number = data[0];
        assembly->arrived = 0;
    }
    memcpy(packet->bytes + page * PAGE, data + 2, PAGE);
    assembly->arrived = (uint16_t)(assembly->arrived | 1u << page);

    uint16_t pages = assembly->arrived & 1u ? get_u16(packet->bytes + 4) : 0;
    if (pages > HEAD_PAGES + BALANCING_PAGES || assembly->arrived != (1u << pages) - 1u)
        return NULL;
    assembly->arrived = 0;
    packet->kind = kind;
    packet->size = (uint16_t)(pages * PAGE);
    return packet_is_intact(packet) ? packet : NULL;
}

void can_send(struct can_link *link, const struct packet *packet, void (*write_frame)(uint16_t id, const uint8_t *data))
{
    uint8_t data[FRAME_BYTES];
    uint16_t at = 0;
    data[0] = ++link->last_sent;
    for (uint8_t section = 0; section < packet->sections; section++) {
        for (data[1] = 0; at < packet->section_end[section]; data[1]++, at = (uint16_t)(at + PAGE)) {
            memcpy(data + 2, packet->bytes + at, PAGE);
            write_frame((uint16_t)(CAN_BASE_ID + 8u * packet->kind + section), data);
        }
    }
}
