"""The command that makes this process a bench."""

from typing import Annotated

from typer import Option

from bms.cli import options


def serve(
    on: Annotated[str, Option(metavar="serial|can", help="The link to speak on.")] = "serial",
    port: Annotated[
        str | None,
        Option(
            metavar="PORT", help="A serial port, a CAN INTERFACE:CHANNEL, or socket://HOST:PORT.  [default: a new pty]"
        ),
    ] = None,
    speed: Annotated[int | None, Option(metavar="BITS", help="The port's baud or bit rate.")] = None,
    bench: Annotated[str, Option(metavar="FILE", help="A simulated bench's file.")] = "sim",
    cell: options.OptionalCell = None,
    series: options.Series = None,
    parallel: options.Parallel = None,
    seed: options.Seed = None,
    start_soc: options.StartSoc = None,
    lockstep: Annotated[bool, Option("--lockstep", help="Tick when the client asks, not in real time.")] = False,
    realistic: options.Realistic = False,
    changes: options.Changes = None,
) -> None:
    """Be a simulated bench, until stopped. The first line of output is the --bench value to connect with.

    Example: bms serve --on can --series 12 --set bench.period_s=0.1
    """
    from contextlib import closing, suppress

    import cells
    from bms.cli.terminal import say
    from bms.interrupts import stop_signals
    from bms.runtime.settings_by_name import read_changes
    from hal.protocol.server import Server, open_port, servable_rig
    from hal.registry import bench_options
    from hal.sim.options import SimOptions

    keys = {
        "series": series,
        "parallel": parallel,
        "seed": seed,
        "start_soc": start_soc,
        "realistic": realistic or None,
    }
    _, settings = bench_options(bench, **{**keys, **read_changes(changes, []).bench})
    if not isinstance(settings, SimOptions):
        raise cells.InputError(f"only a simulated bench can be served, and {bench} is none.")
    chosen = cells.load(cell) if cell else cells.load()
    rig = servable_rig(chosen, settings)
    with stop_signals(), suppress(KeyboardInterrupt), closing(open_port(on, port, speed)) as link:
        print(link.name, flush=True)
        say(f"Serving {rig.hello.series}s{rig.hello.parallel}p {chosen.name}. Ctrl-C ends.")
        Server(rig, link, lockstep, say).serve()
