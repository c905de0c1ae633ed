# Builds the sketch with the Arduino core, and the emulator that runs it. On Debian or Ubuntu it needs
#   make gcc gcc-avr avr-libc arduino-core-avr libsimavr-dev libelf-dev
HERE := $(dir $(lastword $(MAKEFILE_LIST)))
SKETCH ?= $(HERE)../bench
BUILD ?= build
CORE_BUILD ?= $(BUILD)/core
ARDUINO ?= /usr/share/arduino/hardware/arduino/avr

CORE := $(ARDUINO)/cores/arduino
AVR := -mmcu=atmega328p -Os -ffunction-sections -fdata-sections
UNO := $(AVR) -DF_CPU=16000000L -DARDUINO=10807 -DARDUINO_AVR_UNO -DARDUINO_ARCH_AVR -DDECIMAL_DIG=__DECIMAL_DIG__ \
	-I$(CORE) -I$(ARDUINO)/variants/standard
CPLUSPLUS := -std=gnu++11 -fno-exceptions -fno-threadsafe-statics
STRICT := -Wall -Wextra -Wshadow -Wdouble-promotion -Werror

CORE_FILES := hooks.c wiring.c wiring_analog.c wiring_digital.c abi.cpp main.cpp Print.cpp HardwareSerial.cpp HardwareSerial0.cpp
OBJECTS := $(CORE_FILES:%=$(CORE_BUILD)/%.o) $(patsubst $(SKETCH)/%,$(BUILD)/%.o,$(wildcard $(SKETCH)/*.c $(SKETCH)/*.ino))
HEADERS := $(wildcard $(SKETCH)/*.h)

all: $(BUILD)/bench.elf $(BUILD)/emulator

$(BUILD)/bench.elf: $(OBJECTS)
	avr-gcc $(AVR) -Wl,--gc-sections -o $@ $^ -lm
	avr-size $@

$(BUILD)/emulator: $(HERE)emulator.c $(HEADERS) | $(BUILD)
	$(CC) -O2 $(STRICT) -isystem /usr/include/simavr -I$(SKETCH) -o $@ $< -lsimavr -lelf -lutil

$(BUILD)/%.c.o: $(SKETCH)/%.c $(HEADERS) | $(BUILD)
	avr-gcc $(AVR) -std=c99 -pedantic -Wconversion $(STRICT) -c -o $@ $<

$(BUILD)/%.ino.o: $(SKETCH)/%.ino $(HEADERS) | $(BUILD)
	avr-g++ $(UNO) $(CPLUSPLUS) $(STRICT) -x c++ -include Arduino.h -c -o $@ $<

$(CORE_BUILD)/%.c.o: $(CORE)/%.c | $(CORE_BUILD)
	avr-gcc $(UNO) -std=gnu11 -c -o $@ $<

$(CORE_BUILD)/%.cpp.o: $(CORE)/%.cpp | $(CORE_BUILD)
	avr-g++ $(UNO) $(CPLUSPLUS) -c -o $@ $<

$(BUILD) $(CORE_BUILD):
	mkdir -p $@
