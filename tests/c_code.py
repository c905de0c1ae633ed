"""Small estimators in C, for tests to write into files."""

from pathlib import Path

_COUNTER = """\
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
{top}
typedef struct {{ float soc, current_a; int steps; {fields} }} State;
size_t soc_state_size(void) {{ {size}; }}
void soc_init(void *state, float initial_soc) {{
    State *s = state;
    s->soc = isnan(initial_soc) ? 0.25f : initial_soc;
    {init};
}}
void soc_step(void *state, float dt_s, float current_a, float voltage_v, float temperature_c, float *soc, float *std) {{
    State *s = state;
    s->soc -= s->current_a * dt_s / 7200;
    s->current_a = current_a;
    *soc = s->soc;
    {step};
    s->steps++;
}}
"""
CRASH, HANG = "*(volatile int *)8 = 1", "for (volatile int ever = 1; ever;)"


def counter(path, step="", init="", top="", fields="", size="return sizeof(State)"):
    """Counts the charge of a 2 Ah cell. The arguments are more code."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(_COUNTER.format(step=step, init=init, top=top, fields=fields, size=size))
    return path


def processes_of(parent):
    """The live ones that hold an estimator for this process. It needs Linux."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            words = (folder / "cmdline").read_bytes().split(b"\0")
        except OSError:
            continue
        found += [int(folder.name)] * (
            any(each.endswith(b"c/host.py") for each in words) and words[-2] == b"%d" % parent
        )
    return found
