"""The command line. Its modules import the product only inside their commands, so that help is quick."""

import sys

import typer

from bms.cli import bench_check, exporting, files, running, serving, studies, viewing

app = typer.Typer(
    help="A battery management system emulator.\n\nTry: bms run udds --realistic",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(running.run)
app.command()(running.replay)
app.command()(running.monitor)
app.command()(viewing.view)
app.command()(serving.serve)
app.command("check-bench")(bench_check.check_bench)
app.command()(files.fit)
app.command()(exporting.export)
app.command()(studies.compare)
app.command()(studies.sweep)
app.command()(files.inspect)
app.command()(files.convert)
app.command()(files.report)
app.command("list")(files.list_names)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"bms-emulator {version('bms-emulator')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_print_version, is_eager=True, help="Show the version."),
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a narrow code page must not turn a name into a crash
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="bms")
    except Exception as error:
        from bms.cli.exits import explain

        sys.exit(explain(error))
