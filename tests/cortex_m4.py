"""Builds exported C for a Cortex-M4F with zig's clang, and runs it on the unicorn emulator, counting instructions."""

import struct
import subprocess

import numpy as np
import unicorn
from c_tools import STRICT, ZIG
from unicorn import arm_const as arm

# musl supplies only math.h. No library is linked, so a call to one would be an error.
TARGET = ["-target", "thumb-linux-musleabihf", "-mcpu=cortex_m4+vfp4d16sp", "-ffreestanding", "-fno-pic"]
BARE = ["-fno-stack-protector", "-fno-unwind-tables", "-fno-sanitize=all", "-fomit-frame-pointer", "-g0"]
FLASH, RAM, SIZE = 0x0800_0000, 0x2000_0000, 0x10000
STATE, OUTPUTS, RETURN = RAM, RAM + 0x400, FLASH + SIZE - 4
SCRIPT = """SECTIONS {
    .flash 0x08000000 : { %s *(.text*) *(.rodata*) }
    .ram 0x20000000 : { *(.data*) *(.bss*) }
    /DISCARD/ : { *(.ARM.exidx*) }
}
ASSERT(SIZEOF(.ram) == 0, "it has global state")
"""


class CortexM4:
    """Flash starts with the functions' addresses, so no ELF reader is needed."""

    def __init__(self, folder, *flags, with_check=False):
        sources = ["soc.c", *["soc_check.c"] * with_check]
        names = ["soc_state_size", "soc_init", "soc_step", *["soc_check"] * with_check]
        for source in sources:
            command = [*ZIG, "cc", *TARGET, *BARE, *STRICT, *flags, "-DSOC_CHECK_NO_MAIN", "-c", source]
            subprocess.run([*command, "-o", f"{source}.o"], cwd=folder, check=True)
        (folder / "flash.ld").write_text(SCRIPT % " ".join(f"LONG({name})" for name in names))
        link = [*ZIG, "ld.lld", "-T", "flash.ld", "-e", "soc_step", "--oformat=binary", "-o", "flash.bin"]
        subprocess.run([*link, *(f"{source}.o" for source in sources)], cwd=folder, check=True)
        self.image = (folder / "flash.bin").read_bytes()
        self._addresses = dict(zip(names, struct.unpack_from(f"<{len(names)}I", self.image), strict=True))
        self._cpu = cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        cpu.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        cpu.mem_map(FLASH, SIZE, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        cpu.mem_map(RAM, SIZE, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
        cpu.mem_write(FLASH, self.image)
        cpu.hook_add(unicorn.UC_HOOK_BLOCK, self._count)
        self._lengths, self.instructions = {}, 0

    def call(self, name, integers=(), floats=()):
        for number, value in enumerate(integers):
            self._cpu.reg_write(arm.UC_ARM_REG_R0 + number, value)
        for number, bits in enumerate(np.array(floats, np.float32).view(np.uint32).tolist()):
            self._cpu.reg_write(arm.UC_ARM_REG_S0 + number, bits)
        self._cpu.reg_write(arm.UC_ARM_REG_SP, RAM + SIZE)
        self._cpu.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)
        self.instructions = 0
        self._cpu.emu_start(self._addresses[name] | 1, RETURN)
        return self._cpu.reg_read(arm.UC_ARM_REG_R0)

    def run(self, guess, rows):
        """Each step's SOC and standard deviation, and its count of instructions."""
        self.call("soc_init", [STATE], [guess])
        answers, counts = [], []
        for row in rows:
            self.call("soc_step", [STATE, OUTPUTS, OUTPUTS + 4], row)
            answers.append(np.frombuffer(self._cpu.mem_read(OUTPUTS, 8), np.float32))
            counts.append(self.instructions)
        return np.array(answers), np.array(counts)

    @property
    def stack_bytes(self):
        """The deepest that any call has written."""
        return len(bytes(self._cpu.mem_read(RAM + SIZE // 2, SIZE // 2)).lstrip(b"\0"))

    def _count(self, _cpu, address, size, _data):
        """Every instruction of each block, those that an IT skips included. A Thumb one has 2 or 4 bytes."""
        if (address, size) not in self._lengths:
            at, length = address - FLASH, 0
            while at < address - FLASH + size:
                at, length = at + (4 if self.image[at + 1] >= 0xE8 else 2), length + 1
            self._lengths[address, size] = length
        self.instructions += self._lengths[address, size]


def costly_rows(cell, samples, seed=0):
    """Readings that take the longest paths: the voltage jumps, so it contradicts the estimate, and there are gaps."""
    random = np.random.default_rng(seed)
    rows = np.column_stack(
        [
            random.choice([0.001, 1.0, 20.0, 20.0, 20.0, 700.0], samples),
            np.repeat(random.uniform(-1, 1, samples), 2)[:samples] * cell.capacity_ah,
            np.repeat(cell.ocv_v(random.choice([0.0, 0.05, 0.5, 0.95, 1.0], samples)), 8)[:samples],
            random.uniform(-15, 45, samples),
        ]
    )
    rows[:, 1:][random.random((samples, 3)) < 0.05] = np.nan
    return rows.astype(np.float32)
