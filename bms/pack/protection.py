"""All of the pack's guards together."""

from collections.abc import Iterable, Mapping

from bms.pack.guard import Event, Guard, Rule, RuleSettings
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
        self.trips: tuple[str, ...] = ()
        self.warnings: tuple[str, ...] = ()

    def check(self, dt_s: float) -> list[Event]:
        events: list[Event] = []
        for guard in self.guards:
            # Nearly always, a guard is idle and its signal quiet. This runs for twenty of them at every sample.
            finding = guard.signal()
            if guard.busy or guard.worse * finding[0] > guard.quiet_below:
                guard.check(finding, dt_s, events)
        return self._tally(events)

    def calm(self) -> bool:
        return not any(guard.beyond_trip_level for guard in self.guards)

    def reset(self) -> list[Event]:
        """Clear the latched trips whose causes have gone."""
        events: list[Event] = []
        for guard in self.guards:
            guard.reset(events)
        return self._tally(events)

    def _tally(self, events: list[Event]) -> list[Event]:
        if events:
            self.trips = tuple(guard.rule.name for guard in self.guards if guard.tripped)
            self.warnings = tuple(guard.rule.name for guard in self.guards if guard.warning)
        return events
