// A bench for `bms run --bench serial:PORT`, on an Arduino Uno. Set your pins and calibration in config.h.
// It has run only in emulation, never on hardware. Try it with `bms check-bench` before you attach a cell.

#include <avr/sleep.h>
#include <avr/wdt.h>

extern "C" {
#include "bench.h"
#include "board.h"
#include "serial_link.h"
}

static const uint8_t adc_pins[] = ADC_PINS;
static const uint8_t bleed_pins[] = BLEED_PINS;
static_assert(sizeof adc_pins == CHANNELS, "ADC_PINS needs a pin for the current, each cell and each sensor");
static_assert(sizeof bleed_pins == CELLS, "BLEED_PINS needs a pin for each cell");

static struct bench bench;
static struct serial_link link;

uint32_t board_time_us(void)
{
    return micros();
}

uint16_t board_read_adc(uint16_t channel)
{
    return analogRead(adc_pins[channel]);
}

bool board_contactor_closed(void)
{
    return digitalRead(FEEDBACK_PIN) == LOW;
}

void board_set_relays(bool precharge, bool contactor)
{
    digitalWrite(CONTACTOR_PIN, contactor);
    digitalWrite(PRECHARGE_PIN, precharge);
}

void board_set_current(float current_a)
{
    // Both round down, so that a bound is never exceeded. The one that is to stop does so first.
    if (current_a > 0.0f) {
        analogWrite(SUPPLY_PIN, 0);
        analogWrite(LOAD_PIN, (int)(255.0f * current_a / LOAD_MAX_A));
    } else {
        analogWrite(LOAD_PIN, 0);
        analogWrite(SUPPLY_PIN, current_a < 0.0f ? (int)(255.0f * -current_a / SUPPLY_MAX_A) : 0);
    }
}

void board_set_bleed(uint16_t cell, bool on)
{
    digitalWrite(bleed_pins[cell], on);
}

static void write_byte(uint8_t value)
{
    Serial.write(value);
}

void board_send(const struct packet *packet)
{
    serial_send(packet, write_byte);
}

void setup()
{
    // If loop() ever hangs, the processor resets. Its pins then float, and their pull-downs switch everything off.
    MCUSR = 0;
    wdt_enable(WDTO_250MS);

    bench_init(&bench);
    pinMode(PRECHARGE_PIN, OUTPUT);
    pinMode(CONTACTOR_PIN, OUTPUT);
    for (uint8_t pin : bleed_pins)
        pinMode(pin, OUTPUT);
    pinMode(FEEDBACK_PIN, INPUT_PULLUP);
    Serial.begin(BAUD);
    set_sleep_mode(SLEEP_MODE_IDLE);
}

void loop()
{
    // Only the bytes that are waiting now, so that a flood of them cannot hold up bench_poll.
    for (int waiting = Serial.available(); waiting > 0; waiting--) {
        if (const struct packet *packet = serial_receive(&link, (uint8_t)Serial.read()))
            bench_receive(&bench, packet);
    }
    bench_poll(&bench);
    wdt_reset();
    sleep_mode(); // until the next byte, or the clock's next tick in about 1 ms
}
