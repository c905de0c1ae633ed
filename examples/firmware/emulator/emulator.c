/* Runs the sketch on simavr's ATmega328P in real time, with its UART on a pty and one simulated cell on its pins.
 *
 * Usage: emulator bench.elf
 * It prints the --bench value that connects to it, and then a line whenever a relay's or the bleed's pin changes.
 * It ends on Ctrl-C, or when its standard input is closed. The pins are those of config.h. The sensors' gains are
 * written out here, so that a wrong calibration in config.h gives wrong readings, as it would on a board. */
#include <fcntl.h>
#include <poll.h>
#include <pty.h>
#include <stdbool.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include <avr_adc.h>
#include <avr_extint.h>
#include <avr_ioport.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>

#include "config.h"

#define CLOCK_HZ 16000000
#define STEP_S 0.001
#define CONTACTOR_DELAY_S 0.008
#define FULL_SCALE_A 2.0 /* of the load and the supply */
#define CAPACITY_AH 3.0
#define CELL_OHM 0.04

/* The ATmega328P's registers, by their addresses in data memory. */
enum { DDRB = 0x24, PORTB = 0x25, DDRD = 0x2A, PORTD = 0x2B, TCCR1A = 0x80, OCR1AL = 0x88, OCR1BL = 0x8A };

static avr_t *avr;
static int pty;
static bool uart_has_room;

/* An Uno's pins 0 to 7 are port D, and 8 to 13 are port B. */
static bool pin_bit(int pin, int port_d_register, int port_b_register)
{
    return avr->data[pin < 8 ? port_d_register : port_b_register] >> pin % 8 & 1;
}

/* A pin that is not an output is pulled down. */
static bool is_high(int pin)
{
    return pin_bit(pin, DDRD, DDRB) && pin_bit(pin, PORTD, PORTB);
}

/* The mean level of pin 9 or 10, as a filter would give it. It comes from timer 1's settings, not from each edge. */
static double duty(int pin)
{
    bool has_pwm = pin_bit(pin, DDRD, DDRB) && avr->data[TCCR1A] & (pin == 9 ? 0x80 : 0x20);
    return has_pwm ? avr->data[pin == 9 ? OCR1AL : OCR1BL] / 255.0 : is_high(pin);
}

static void set_analogue_input(int input, double volts)
{
    /* simavr's ADC rounds down, and has 1023 steps to the datasheet's 1024. */
    double millivolts = 1000.0 * volts * 1024 / 1023 + 2.5;
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, input), millivolts > 0 ? (uint32_t)millivolts : 0);
}

static void set_digital_input(int pin, bool level)
{
    avr_ioport_external_t external = {.name = pin < 8 ? 'D' : 'B', .mask = 1 << pin % 8, .value = level << pin % 8};
    avr_ioctl(avr, AVR_IOCTL_IOPORT_SET_EXTERNAL(external.name), &external); /* this overrides the pull-up */
    avr_irq_t *input = avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(external.name), pin % 8);
    input->value = !level; /* or simavr would drop a level that it thinks it has, as after a reset */
    avr_raise_irq(input, level);
}

static void step_cell(double time_s)
{
    static const int bleed_pins[] = BLEED_PINS;
    static double discharged_as, bled_as, coil_on_s;
    static int last_pins = -1;
    bool precharge = is_high(PRECHARGE_PIN), coil = is_high(CONTACTOR_PIN), bleed = is_high(bleed_pins[0]);
    coil_on_s = coil ? coil_on_s + STEP_S : 0.0;
    bool closed = coil_on_s > CONTACTOR_DELAY_S;

    double ocv_v = 3.7 - (discharged_as + bled_as) / (3600 * CAPACITY_AH); /* half full at first, and 1 V in all */
    double current_a = closed ? FULL_SCALE_A * (duty(LOAD_PIN) - duty(SUPPLY_PIN)) : 0.0;
    double bleed_a = bleed ? ocv_v / (double)BLEED_OHM : 0.0;
    discharged_as += current_a * STEP_S;
    bled_as += bleed_a * STEP_S;

    set_analogue_input(ADC_IRQ_ADC0, 2.5 + current_a);
    set_analogue_input(ADC_IRQ_ADC1, ocv_v - CELL_OHM * (current_a + bleed_a));
    set_analogue_input(ADC_IRQ_ADC2, 0.5 + 0.01 * 25.0);
    set_digital_input(FEEDBACK_PIN, !closed);

    int pins = precharge | coil << 1 | bleed << 2;
    if (pins != last_pins)
        printf("time_s=%.3f precharge=%d contactor=%d bleed=%d discharged_as=%.4f\n", time_s, precharge, coil, bleed,
               discharged_as);
    last_pins = pins;
}

static void on_uart(avr_irq_t *irq, uint32_t value, void *unused)
{
    uint8_t byte = (uint8_t)value;
    (void)unused;
    if (irq->irq != UART_IRQ_OUTPUT)
        uart_has_room = irq->irq == UART_IRQ_OUT_XON;
    else if (write(pty, &byte, 1) < 0)
        return; /* like a wire, it drops what nobody reads */
}

static avr_irq_t *uart(int irq)
{
    return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), irq);
}

static void never_sleep(avr_t *unused, avr_cycle_count_t cycles)
{
    (void)unused, (void)cycles; /* main keeps to the wall clock */
}

static double wall_s(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void log_errors(avr_t *unused, const int level, const char *format, va_list values)
{
    (void)unused;
    if (level <= LOG_ERROR)
        vfprintf(stderr, format, values);
}

int main(int count, char **arguments)
{
    static elf_firmware_t firmware;
    struct termios raw = {0};
    int near_end; /* it stays open, so that hosts can come and go */
    uint32_t uart_flags = 0;

    avr_global_logger_set(log_errors);
    if (count != 2 || access(arguments[1], R_OK) != 0 || elf_read_firmware(arguments[1], &firmware) != 0) {
        fprintf(stderr, "Give the sketch's ELF file, as in: %s build/bench.elf\n", arguments[0]);
        return 2;
    }
    cfmakeraw(&raw);
    if (openpty(&pty, &near_end, NULL, &raw, NULL) != 0 || fcntl(pty, F_SETFL, O_NONBLOCK) != 0) {
        perror("cannot open a pty");
        return 3;
    }
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    firmware.frequency = CLOCK_HZ;
    firmware.vcc = firmware.avcc = firmware.aref = 5000;
    avr_load_firmware(avr, &firmware);
    avr->sleep = never_sleep;
    for (uint8_t line = 0; line < 2; line++)
        avr_extint_set_strict_lvl_trig(avr, line, 0); /* or simavr polls pins 2 and 3 on every cycle */
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &uart_flags);
    for (int irq = UART_IRQ_OUTPUT; irq <= UART_IRQ_OUT_XOFF; irq++)
        avr_irq_register_notify(uart(irq), on_uart, NULL);
    setvbuf(stdout, NULL, _IOLBF, 0);
    printf("serial:%s\n", ttyname(near_end));

    double start_s = wall_s();
    for (double time_s = 0.0;; time_s += STEP_S) {
        uint8_t byte;
        while (uart_has_room && read(pty, &byte, 1) == 1)
            avr_raise_irq(uart(UART_IRQ_INPUT), byte);
        step_cell(time_s);
        while (avr->cycle < (time_s + STEP_S) * CLOCK_HZ) {
            int state = avr_run(avr);
            if (state == cpu_Done || state == cpu_Crashed) {
                fprintf(stderr, "The sketch has stopped or crashed.\n");
                return 1;
            }
        }
        struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
        if (poll(&input, 1, time_s > wall_s() - start_s ? 4 : 0) > 0 && read(STDIN_FILENO, &byte, 1) <= 0)
            return 0;
    }
}
