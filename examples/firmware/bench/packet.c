#include "packet.h"

#include <string.h>

typedef char float_has_32_bits[sizeof(float) == 4 ? 1 : -1];

uint16_t get_u16(const uint8_t *bytes)
{
    return (uint16_t)(bytes[0] | (uint16_t)bytes[1] << 8);
}

static uint32_t get_u32(const uint8_t *bytes)
{
    return get_u16(bytes) | (uint32_t)get_u16(bytes + 2) << 16;
}

float get_f32(const uint8_t *bytes)
{
    uint32_t bits = get_u32(bytes);
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Bit by bit, since a table would take half of a small processor's RAM. */
static uint32_t crc_add(uint32_t crc, uint8_t byte)
{
    crc ^= byte;
    for (uint8_t bit = 0; bit < 8; bit++)
        crc = crc & 1u ? crc >> 1 ^ UINT32_C(0xEDB88320) : crc >> 1;
    return crc;
}

static uint32_t crc_of(const struct packet *packet)
{
    uint32_t crc = crc_add(UINT32_C(0xFFFFFFFF), packet->kind);
    for (uint16_t at = PAGE; at < packet->size; at++)
        crc = crc_add(crc, packet->bytes[at]);
    return ~crc;
}

bool packet_is_intact(const struct packet *packet)
{
    if (packet->size < PAGE || packet->size % PAGE != 0)
        return false;
    return get_u16(packet->bytes + 4) == packet->size / PAGE && get_u32(packet->bytes) == crc_of(packet);
}

void packet_begin(struct packet *packet, uint8_t kind)
{
    packet->kind = kind;
    packet->size = PAGE;
    packet->sections = 0;
}

void packet_put_u8(struct packet *packet, uint8_t value)
{
    packet->bytes[packet->size++] = value;
}

void packet_put_u16(struct packet *packet, uint16_t value)
{
    packet_put_u8(packet, (uint8_t)value);
    packet_put_u8(packet, (uint8_t)(value >> 8));
}

void packet_put_u32(struct packet *packet, uint32_t value)
{
    packet_put_u16(packet, (uint16_t)value);
    packet_put_u16(packet, (uint16_t)(value >> 16));
}

void packet_put_f32(struct packet *packet, float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    packet_put_u32(packet, bits);
}

void packet_end_page(struct packet *packet)
{
    while (packet->size % PAGE != 0)
        packet_put_u8(packet, 0);
}

void packet_end_section(struct packet *packet)
{
    packet_end_page(packet);
    packet->section_end[packet->sections++] = packet->size;
}

void packet_seal(struct packet *packet)
{
    uint16_t size = packet->size;
    uint32_t crc = crc_of(packet);
    packet->size = 0;
    packet_put_u32(packet, crc);
    packet_put_u16(packet, (uint16_t)(size / PAGE));
    packet->size = size;
}
