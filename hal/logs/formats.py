"""Tells the maker from a table's headings and preamble. Little follows from it but the sign and the usual units."""

import re
from dataclasses import dataclass

from hal.logs.headerless import ICHARGER
from hal.logs.headings import squeezed
from hal.logs.neware import NEWARE
from hal.logs.table import Table


@dataclass(frozen=True)
class Format:
    name: str
    positive: str = "charge"
    fixed: bool = True  # if not, the sign is only the usual one, and the voltage may overrule it
    unnamed_columns: bool = False  # its rows may go on past its headings


PLAIN = Format("a plain table", positive="", fixed=False)
OWN = Format("bms-emulator", "discharge")

# Each has a pattern for its preamble, and sets of patterns that must all be among its headings.
_MAKERS = (
    (Format("Battery Data Format"), "", ("testtimesecond currentampere",)),
    (Format("ESC toolbox", "discharge", fixed=False), "", ("time chgah disah",)),
    (
        Format("Neware"),
        "",
        ("datapoint (cumulative|total)?time date", "record(id|index|number) (real|absolute)time", "数据序号"),
    ),
    (Format("Arbin"), "", ("datapoint testtimes?", "testtimes? steptimes? stepindex cycleindex")),
    (Format("Maccor"), "today'+s date", ("rec dpttime", "rec cyc (m?amps|m?volts)")),
    (
        Format("Digatron"),
        "gassing voltage",
        ("progtime steptime", "programtime steptime", "programdurations stepdurations"),
    ),
    (Format("BioLogic"), "(ec|bt)-lab ascii", ("times (ewev|ecellv) ima",)),
    (Format("Basytec"), "basytec", ("dataset tstep[sh]",)),
    (Format("Novonix", unnamed_columns=True), "novonix", ("runtimeh steptimeh",)),
    (Format("Bitrode"), "visualcn", ("loopcounter1 totaltime\\w*", "exclude loop mode")),
)


def identify(table: Table) -> Format:
    if table.preamble in (ICHARGER, NEWARE):
        return Format(table.preamble.split()[0])
    headings = table.layout.headings
    if {"time_s", "current_a"} <= {heading.lower() for heading in headings}:
        return OWN if "current_a" in headings else Format(PLAIN.name, "discharge", fixed=False)
    if {"time_s", "power_w"} <= set(headings):
        return Format(PLAIN.name, "discharge", fixed=False)
    if {"test time / s", "current / a"} <= {heading.lower() for heading in headings}:
        return _MAKERS[0][0]
    names = " ".join(map(squeezed, headings))
    for maker, preamble, signatures in _MAKERS:
        if any(all(re.search(rf"\b{each}\b", names) for each in signature.split()) for signature in signatures):
            return maker
        if preamble and re.search(preamble, table.preamble, re.IGNORECASE):
            return maker
    return PLAIN
