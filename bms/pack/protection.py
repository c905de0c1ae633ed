"""All of the pack's guards together."""

from collections.abc import Container, Iterable, Mapping

from bms.pack.guard import Direction, Event, Guard, Rule, RuleSettings
from cells.support.errors import located, unknown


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
        self.guards = [Guard(rule) for rule in by_name.values()]
        self._debounced = [guard for guard in self.guards if guard.rule.trip is not None and guard.rule.of_a_limit]
        # Only a person clears these: `monitor` leaves them, and the state file keeps them.
        self.manual_reset = {name for name, changes in settings.items() if changes.latch}
        self.trips: tuple[str, ...] = ()
        self.warnings: tuple[str, ...] = ()
        self.forbidden: set[Direction] = set()

    def check(self, dt_s: float, loaded: bool) -> list[Event]:
        events: list[Event] = []
        for guard in self.guards:
            # Nearly always, a guard is idle and its signal quiet. This runs for every one of them at every sample.
            finding = guard.signal()
            if guard.busy or guard.worse * finding[0] > guard.quiet_below:
                guard.check(finding, dt_s, loaded, events)
        return self._tally(events)

    def calm(self) -> bool:
        return not any(guard.beyond_trip_level for guard in self.guards)

    def time_to_trip_s(self, period_s: float) -> float:
        """The soonest that a reading could trip a rule, and not before the next sample."""
        return max(min((guard.time_to_trip_s(period_s) for guard in self._debounced), default=1.0), period_s)

    def reset(self, but: Container[str] = ()) -> list[Event]:
        """Clear the latched trips whose causes have gone."""
        events: list[Event] = []
        for guard in self.guards:
            if guard.rule.name not in but:
                guard.reset(events)
        return self._tally(events)

    def restore_trips(self, names: Container[str]) -> list[Event]:
        events: list[Event] = []
        for guard in self.guards:
            if guard.rule.name in names:
                guard.restore_trip(events)
                self.manual_reset.add(guard.rule.name)
        return self._tally(events)

    def _tally(self, events: list[Event]) -> list[Event]:
        if events:
            self.trips = tuple(guard.rule.name for guard in self.guards if guard.tripped)
            self.warnings = tuple(guard.rule.name for guard in self.guards if guard.warning)
            self.forbidden = {way for guard in self.guards if guard.tripped for way in guard.rule.forbids}
        return events
