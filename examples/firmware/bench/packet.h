/* A packet of the bench protocol: its pages, its seal and its little-endian fields. */
#ifndef PACKET_H
#define PACKET_H

#include <stdbool.h>
#include <stdint.h>

#include "config.h"

enum { KIND_COMMAND, KIND_REQUEST, KIND_SAMPLE, KIND_HELLO };

#define PAGE 6u
#define HEAD_PAGES 6u /* of a command, with its seal */
#define BALANCING_BYTES ((CELLS + 7u) / 8u)
#define BALANCING_PAGES ((BALANCING_BYTES + PAGE - 1u) / PAGE)
#define MAX_PAGES (7u + 2u * (CELLS + SENSORS)) /* the hello is the longest */
#define MAX_SECTIONS 5u

struct packet {
    uint8_t kind;
    uint16_t size;                   /* in bytes, with the seal */
    uint8_t bytes[MAX_PAGES * PAGE]; /* the seal first */
    uint8_t sections;                /* this and the next are known only of a packet to send */
    uint16_t section_end[MAX_SECTIONS];
};

/* To write one: begin, put the fields, end each section (the head is one), then seal. */
void packet_begin(struct packet *packet, uint8_t kind);
void packet_put_u8(struct packet *packet, uint8_t value);
void packet_put_u16(struct packet *packet, uint16_t value);
void packet_put_u32(struct packet *packet, uint32_t value);
void packet_put_f32(struct packet *packet, float value);
void packet_end_page(struct packet *packet);
void packet_end_section(struct packet *packet);
void packet_seal(struct packet *packet);

/* Whether its length and CRC agree with its seal. */
bool packet_is_intact(const struct packet *packet);

uint16_t get_u16(const uint8_t *bytes);
float get_f32(const uint8_t *bytes);

#endif
