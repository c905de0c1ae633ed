"""The command that makes this process a bench, or someone else's device."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from bms.cli import options

if TYPE_CHECKING:
    from bms import Result
    from cells import Cell
    from cells.support.events import Event
    from hal.sim.options import SimOptions


def serve(
    on: Annotated[str, Option(metavar="serial|can", help="The link to speak our own protocol on.")] = "serial",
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
    emulate: options.Emulate = None,
    pack: options.Pack = None,
    watch_only: options.WatchOnly = False,
    arm: options.Arm = False,
) -> None:
    """Be a simulated bench, or with --emulate someone else's device, until stopped.

    The first line of output is the --bench value to connect with.

    Example: bms serve --on can --series 12 --set bench.period_s=0.1
    """
    import cells
    from bms.runtime.settings_by_name import read_changes
    from hal.registry import bench_options
    from hal.sim.options import SimOptions

    keys = {
        "series": series,
        "parallel": parallel,
        "seed": seed,
        "start_soc": start_soc,
        "realistic": realistic or None,
    }
    changed = read_changes(changes, ["default"] if emulate else [], pack)
    _, settings = bench_options(bench, **{**keys, **changed.bench})
    if not isinstance(settings, SimOptions):
        raise cells.InputError(f"only a simulated bench can be served, and {bench} is none. Do you mean --emulate?")
    chosen = cells.load(cell) if cell else cells.load()
    if emulate is None:
        if pack or watch_only:
            raise cells.InputError("--pack and --watch-only need --emulate. Without it, the client protects the pack.")
        _serve_protocol(chosen, settings, on, port, speed, lockstep)
        return
    if lockstep or speed or on != "serial":
        raise cells.InputError(
            "an emulated device runs in real time, on the link and at the rate that its bench file gives. Leave out "
            "--lockstep, --on and --speed."
        )
    from bms.runtime.serving import serve_emulated
    from hal.sim.bench import SimBench

    keywords: dict[str, Any] = {"tuning": changed.tuning, "pack": changed.pack, "watch_only": watch_only, "arm": arm}
    with SimBench(settings, chosen) as simulated:
        _conclude(serve_emulated(emulate, port, simulated, chosen, viewer=_EventLines(), **keywords))


def _serve_protocol(
    cell: "Cell", settings: "SimOptions", on: str, port: str | None, speed: int | None, lockstep: bool
) -> None:
    from contextlib import closing, suppress

    from bms.cli.terminal import say
    from bms.interrupts import stop_signals
    from hal.protocol.server import Server, open_port, servable_rig

    rig = servable_rig(cell, settings)
    with stop_signals(), suppress(KeyboardInterrupt), closing(open_port(on, port, speed)) as link:
        print(link.name, flush=True)
        say(f"Serving {rig.hello.series}s{rig.hello.parallel}p {cell.name}. Ctrl-C ends.")
        Server(rig, link, lockstep, say).serve()


class _EventLines:
    """A viewer that shows only events."""

    def show(self, *status: object) -> None:
        pass

    def tell(self, time_s: float, event: "Event") -> None:
        from bms.cli.progress import say_event

        if "bench" in event:
            print(event["bench"], flush=True)
        say_event(time_s, event)


def _conclude(result: "Result") -> None:
    from bms.cli import exits
    from bms.cli.terminal import say
    from bms.record import wording
    from bms.record.result import Outcome

    summary = result.summary
    say(f"Frames: {wording.emulation_timing(summary['emulation'])}.")
    if "dut" in summary:
        say(f"The DUT's SOC RMSE: {wording.number(summary['dut'].get('rmse_pct'), '.2f')} points.")
    if summary["reason"]:
        say(summary["reason"], "red")
    raise Exit(exits.OF_OUTCOME[Outcome(result.status)])
