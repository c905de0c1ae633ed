#include "serial_link.h"

#include <stddef.h>

enum { END = 0xC0, ESCAPE = 0xDB, ESCAPED_END = 0xDC, ESCAPED_ESCAPE = 0xDD };

static void store(struct serial_link *link, uint8_t byte)
{
    if (!link->has_kind) {
        link->has_kind = true;
        link->packet.kind = byte;
        link->packet.size = 0;
    } else if (link->packet.size < sizeof link->packet.bytes) {
        packet_put_u8(&link->packet, byte);
    } else {
        link->broken = true;
    }
}

const struct packet *serial_receive(struct serial_link *link, uint8_t byte)
{
    if (byte == END) {
        bool complete = link->has_kind && !link->escaped && !link->broken;
        link->has_kind = link->escaped = link->broken = false;
        return complete && packet_is_intact(&link->packet) ? &link->packet : NULL;
    }
    if (link->escaped) {
        link->escaped = false;
        if (byte == ESCAPED_END || byte == ESCAPED_ESCAPE)
            store(link, byte == ESCAPED_END ? END : ESCAPE);
        else
            link->broken = true;
    } else if (byte == ESCAPE) {
        link->escaped = true;
    } else {
        store(link, byte);
    }
    return NULL;
}

void serial_send(const struct packet *packet, void (*write_byte)(uint8_t byte))
{
    write_byte(END);
    write_byte(packet->kind);
    for (uint16_t at = 0; at < packet->size; at++) {
        uint8_t byte = packet->bytes[at];
        if (byte == END || byte == ESCAPE) {
            write_byte(ESCAPE);
            byte = byte == END ? ESCAPED_END : ESCAPED_ESCAPE;
        }
        write_byte(byte);
    }
    write_byte(END);
}
