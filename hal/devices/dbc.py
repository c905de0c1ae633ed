"""Loads DBC files as people publish them."""

import logging
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from cells.support.errors import InputError
from cells.support.files import read_text
from hal.links.can import LAST_EXTENDED_ID, LAST_STANDARD_ID

Message: TypeAlias = Any  # these two are cantools' own
Signal: TypeAlias = Any

_EXTENDED_FLAG = 1 << 31
_ID = re.compile(r"\b((?:BO_|SG_|VAL_|SIG_VALTYPE_|SG_MUL_VAL_)[ \t]+)(0[xX][0-9a-fA-F]{1,8}|[0-9]{1,10})(?=[ \t])")
# It ends with the first line that ends in a quote, whatever quotes are inside and with or without its semicolon.
_COMMENT = re.compile(r'(?ms)^[ \t]*+CM_[ \t][^"\n]*+"(?:(?!\n[ \t]*+(?:CM_|VAL_)\s).)*?"[ \t]*+;?[ \t]*+$')
_MESSAGE = re.compile(r"BO_\s+([0-9]+)\s+([^:]+):\s*([0-9]{1,4})\b")
_SIGNAL = re.compile(
    r"SG_\s+(?P<name>[^:]+?)(?P<mux>\s+(?:M|m[0-9]+M?))?\s*:\s*(?P<bits>[0-9]{1,4}\s*\|\s*[0-9]{1,3}\s*@\s*[01]\s*[-+])"
    r'\s*(?P<scale>\([^)]*\))\s*(?P<range>\[[^\]]*\])?\s*(?P<unit>"[^"]*")?'
)
_ABOUT_A_SIGNAL = re.compile(r'(?:VAL_|SIG_VALTYPE_|SG_MUL_VAL_|BA_\s+"SystemSignalLongSymbol"\s+SG_)\s+([0-9]+)\s')
_PREAMBLE = 'VERSION ""\nBA_DEF_ SG_ "SystemSignalLongSymbol" STRING;\nBA_DEF_DEF_ "SystemSignalLongSymbol" "";\n'


class Dbc(NamedTuple):
    messages: list[Message]
    unread: dict[int, str]  # by their numbers, the lines about messages and signals that could not be read


def load_dbc(path: Path) -> Dbc:
    """The file's messages. A fault in one of its lines costs that line, and not the file."""
    text = _ID.sub(_with_flag, read_text(path))
    if (whole := _parse(text)) is not None:
        return Dbc(whole, {})
    dbc = _message_by_message(text)
    if not dbc.messages:
        cause = f"Line {min(dbc.unread)} is the first that is not sound" if dbc.unread else "No line begins with BO_"
        raise InputError(f"{path} cannot be read as a DBC: it describes no message. {cause}.")
    return dbc


def _with_flag(match: re.Match[str]) -> str:
    """An ID too long for 11 bits is an extended one, whether or not its author set bit 31."""
    number = int(match[2], 16 if "x" in match[2].lower() else 10)
    return f"{match[1]}{number & LAST_EXTENDED_ID | _EXTENDED_FLAG if number > LAST_STANDARD_ID else number}"


def _parse(text: str) -> list[Message] | None:
    import cantools

    logging.getLogger("cantools").addHandler(logging.NullHandler())
    try:
        database = cantools.database.load_string(text, "dbc", strict=False)  # real files overlap their signals
    except Exception:  # its parser and its checks raise unrelated types
        return None
    return list(getattr(database, "messages", ()))


def _message_by_message(text: str) -> Dbc:
    """Hands cantools one message at a time, with only the lines that bear on decoding it, each in its proper form."""
    text = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    lines = dict(enumerate((" ".join(line[:20_000].split()) for line in text.split("\n")), 1))
    messages: list[tuple[str, dict[int, str]]] = []
    about: dict[str, dict[int, str]] = defaultdict(dict)
    statements: dict[int, str] = {}  # of the message in hand
    for number, line in lines.items():
        if line.startswith("BO_ "):
            statements = {}
            if match := _MESSAGE.match(line):
                statements[number] = f"BO_ {match[1]} {_as_name(match[2])}: {match[3]} Vector__XXX"
                messages.append((match[1], statements))
        elif match := _SIGNAL.match(line):
            statements[number] = (
                f"SG_ {_as_name(match['name'])}{match['mux'] or ''} : {match['bits']} {match['scale']} "
                f"""{match["range"] or "[0|0]"} {match["unit"] or '""'} Vector__XXX"""
            )
        elif match := _ABOUT_A_SIGNAL.match(line):
            following = number + 1
            while not line.endswith(";") and re.match(r'-?[0-9]+ "', lines.get(following, "")):
                line, following = f"{line} {lines[following]}", following + 1
            about[match[1]][number] = f"{line.rstrip('; ')};"
    found, read = [], set[int]()
    for frame_id, statements in messages:
        sound = _sound_statements(statements | about[frame_id])
        found += _parse(_PREAMBLE + "\n".join(sound.values())) or []
        read |= sound.keys()
    wanted = {number for number, line in lines.items() if line.startswith(("BO_ ", "SG_ "))}
    wanted |= {number for frame_id, _ in messages for number in about[frame_id]}
    return Dbc(found, {number: lines[number] for number in sorted(wanted - read)})


def _sound_statements(statements: dict[int, str]) -> dict[int, str]:
    """Those that cantools takes together. The first is the message's own."""
    if _parse(_PREAMBLE + "\n".join(statements.values())) is not None:
        return statements
    heading, *rest = statements
    sound = {heading: statements[heading]}
    for number in rest:
        if _parse(_PREAMBLE + "\n".join([*sound.values(), statements[number]])) is not None:
            sound[number] = statements[number]
    return sound


def _as_name(text: str) -> str:
    return re.sub(r"^(?=[0-9])|\W", "_", text.strip(), flags=re.ASCII)
