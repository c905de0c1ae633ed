"""An event of a run, as protection and scenarios raise it and as `events.jsonl` stores it."""

from typing import Literal, Required, TypedDict

Kind = Literal[
    "state",
    "warning",
    "trip",
    "cleared",
    "alert",
    "note",
    "bench",
    "injected",
    "step",
    "step-end",
    "comparison",
    "figure",
    "dut",
    "end",
]


class Event(TypedDict, total=False):
    """Something that happened in a run. It is a plain dict, as in `event["kind"]`, and its keys depend on its kind.

    Attributes:
        kind: `state`, `warning`, `trip` or `cleared` from protection; `step`, `step-end`, `comparison`, `figure` or
            `injected` from the scenario; `dut` from a device under test; `alert` for any other warning; `note`,
            `bench`, and last `end`.
        message: What happened, in words.
        time_s: When, on the bench's clock. It is added as the event is recorded.
        fault: The protection rule's name, for `warning`, `trip` and `cleared`.
        channel: The cell's or the sensor's number from 1, where that rule has one.
        state: The pack's new state, for `state`. For `dut`: its contactor's `open` or `closed`, or a flag's `raised`
            or `lowered`.
        flag: That flag's name.
        late_s: For `dut`, how far the simulation was behind real time, if it was.
        bench: The `--bench` value that reads an emulated device, for the `note` that says where it is.
        step: The step's sentence, for `step-end`.
        rounds: How many times a repeat ran, for its `step-end`.
        estimated_v: The estimated OCV, for `comparison`.
        rested_v: The voltage after the rest, for `comparison`.
        estimated_soc: The estimated SOC, for `comparison`.
        rested_soc: The SOC that the rested voltage gives, for `comparison`.
        silent_since_s: When the last voltage was read, for the `alert` of a run that goes on after a pause.
        status: The run's status, for `end`.
    """

    kind: Required[Kind]
    message: Required[str]
    time_s: float
    fault: str
    channel: int
    state: str
    flag: str
    late_s: float
    bench: str
    step: str
    rounds: int
    estimated_v: float
    rested_v: float
    estimated_soc: float
    rested_soc: float
    silent_since_s: float
    status: str
