"""All of the pack's fault monitors together."""

from collections.abc import Container, Iterable, Mapping

from bms.pack.faults.monitor import FaultMonitor, Rule, RuleSettings
from bms.pack.kernels.supervision import Watch
from bms.pack.sensing.current import Direction
from cells.support.errors import located, unknown
from cells.support.events import Event


class Protection:
    def __init__(self, rules: Iterable[Rule], settings: Mapping[str, RuleSettings]) -> None:
        by_name = {rule.name: rule for rule in rules}
        self.names = tuple(by_name)
        for name, changes in settings.items():
            if name not in by_name:
                raise unknown("protection", name, self.names)
            with located(f"protection.{name}"):
                by_name[name] = by_name[name].changed(changes)
            if not changes.enabled:
                del by_name[name]
        self.watches = (Watch * len(by_name))()
        self.monitors = [FaultMonitor(rule, watch) for rule, watch in zip(by_name.values(), self.watches, strict=True)]
        self._debounced = [
            monitor for monitor in self.monitors if monitor.rule.trip is not None and monitor.rule.of_a_limit
        ]
        # Only a person clears these: `monitor` leaves them, and the state file keeps them.
        self.manual_reset = {name for name, changes in settings.items() if changes.latch}
        self.trips: tuple[str, ...] = ()
        self.warnings: tuple[str, ...] = ()
        self.forbidden: set[Direction] = set()

    def check(self, dt_s: float, loaded: bool) -> list[Event]:
        events: list[Event] = []
        for monitor in self.monitors:
            finding = monitor.signal()
            if monitor.busy or monitor.worse * finding[0] > monitor.quiet_below:
                monitor.check(finding, dt_s, loaded, events)
        return self._note_changes(events)

    def calm(self) -> bool:
        return not any(monitor.beyond_trip_level for monitor in self.monitors)

    def time_to_trip_s(self, period_s: float) -> float:
        """The soonest that a reading could trip a rule, and not before the next sample."""
        return max(min((monitor.time_to_trip_s(period_s) for monitor in self._debounced), default=1.0), period_s)

    def reset(self, but: Container[str] = ()) -> list[Event]:
        """Clear the latched trips whose causes have gone."""
        events: list[Event] = []
        for monitor in self.monitors:
            if monitor.rule.name not in but:
                monitor.reset(events)
        return self._note_changes(events)

    def restore_trips(self, names: Container[str]) -> list[Event]:
        events: list[Event] = []
        for monitor in self.monitors:
            if monitor.rule.name in names:
                monitor.restore_trip(events)
                self.manual_reset.add(monitor.rule.name)
        return self._note_changes(events)

    def _note_changes(self, events: list[Event]) -> list[Event]:
        if events:
            self.trips = tuple(monitor.rule.name for monitor in self.monitors if monitor.tripped)
            self.warnings = tuple(monitor.rule.name for monitor in self.monitors if monitor.warning)
            self.forbidden = {way for monitor in self.monitors if monitor.tripped for way in monitor.rule.forbids}
        return events
