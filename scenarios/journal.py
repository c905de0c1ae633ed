"""Where a run on a real bench has got to, so that another process can go on from there."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import zip_longest
from typing import Any

import numpy as np

from hal.sim.faults import Fault, parse_fault
from scenarios.counting import ChargeCounter
from scenarios.session import Frame, Readings, Session

Line = dict[str, Any]


class Journal:
    """A line for each sample at which a step began or ended. What follows the last line is counted from the samples.

    A line has the session's clock, counter and frames, and the `script` and `skipped` entries that are new. Its
    `faults`, if it has any, are those that are new or have a new time, by their index.
    """

    def __init__(self, session: Session, finished: bool = False) -> None:
        self._session, self._finished = session, finished
        self.lines: list[Line] = []  # for the recorder to take away
        self._faults: list[Fault] = []  # as the lines have them
        session.checkpoint = self.checkpoint

    def checkpoint(self, finished: bool = False, **entries: Any) -> None:
        session, self._finished = self._session, self._finished or finished
        if not self.lines or self.lines[-1]["counter"]["time_s"] != session.counter.time_s:
            self.lines.append({"format": 1, "script": [], "skipped": []})
        line = self.lines[-1]
        for kind, entry in entries.items():
            line[kind].append(entry)
        if "skipped" not in entries or "frames" not in line:  # that one comes as a step is being left
            line["frames"] = [asdict(frame) for frame in (*session.under_way, *session.to_resume)]
        if self._faults != session.faults:
            pairs = enumerate(zip_longest(session.faults, self._faults))
            line.setdefault("faults", {}).update(
                {str(index): new.as_dict() for index, (new, old) in pairs if new != old}
            )
            self._faults = session.faults.copy()
        line |= {
            "wall_s": time.time(),
            "counter": asdict(session.counter),
            "start_soc": session.start_soc,
            "paused_s": session.paused_s,
            **({} if session.ambient_c is None else {"ambient_c": session.ambient_c}),
            **({"has_faults": True} if session.faults else {}),  # by which an earlier release refuses to resume
            "pause": None if math.isnan(session.stopped_s) else [session.stopped_s, session.before_pause],
            "finished": self._finished,
        }


def restore(session: Session, lines: Sequence[Mapping[str, Any]]) -> None:
    """Put a new session where the last of these lines was written."""
    last = lines[-1]
    session.counter = ChargeCounter(**last["counter"])
    session.start_soc = math.nan if last["start_soc"] is None else last["start_soc"]
    session.paused_s, session.ambient_c = last["paused_s"], last.get("ambient_c")
    session.to_resume = [Frame(**{**frame, "place": tuple(frame["place"])}) for frame in last["frames"]]
    faults = {int(index): fault for line in lines for index, fault in line.get("faults", {}).items()}
    session.faults = [parse_fault(fault) for _, fault in sorted(faults.items())]
    session.rounds = {frame.place: frame.rounds + 1 for frame in session.to_resume}
    session.place = session.to_resume[-1].place if session.to_resume else ()
    if last["pause"]:
        stopped_s, readings = last["pause"]
        current_a, voltage_v, temperature_c = (np.array(each, float) for each in readings)
        session.pause(Readings(float(current_a), voltage_v, temperature_c), stopped_s)
    session.skipped = {tuple(place): (name, why) for line in lines for place, name, why in line["skipped"]}
