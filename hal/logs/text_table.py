"""Reads delimited text a piece at a time, however it was saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from cells.support.errors import InputError
from cells.support.files import encoding_of
from hal.logs import headerless
from hal.logs.json_lines import read_json_table
from hal.logs.layout import Layout, find_header, layout_of_names
from hal.logs.options import ReadOptions
from hal.logs.table import LINE, SPILL, Table

_PIECE_BYTES = 2**22  # the header must lie in the first piece
_LONGEST_PREAMBLE = 2000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# Code pages that look like Windows-1252, each with its words for voltage and current.
_ASIAN = {"gb18030": "电压|电流", "cp932": "電圧|電流", "big5": "電壓|電流"}
_VALUE = re.compile(r"[\s\"']*[-+]?[\d.,:]*\d")


def read_text_table(path: Path, options: ReadOptions) -> Table:
    text = _Text(path)
    lines = next(iter(text), "").split("\n", _LONGEST_PREAMBLE)[:_LONGEST_PREAMBLE]
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", "".join(lines)[:4000])) > 40:
        raise InputError("this is a binary file of no known kind. Export it from the cycler as text or xlsx.")
    if not any(line.strip() for line in lines):
        raise InputError("it is empty.")
    if re.match(r"\s*(\[\s*)?\{\s*\"", "\n".join(lines[:9])) or sum(line.startswith('{"') for line in lines[:20]) > 10:
        return read_json_table(text, options)
    if headerless.is_icharger(lines):
        return headerless.read_icharger(text, options)
    kinds = list(_SEPARATORS)
    rows = (
        (number * len(kinds) + kind, _fields(line, each))
        for number, line in enumerate(lines)
        for kind, each in enumerate(kinds)
        if each in line and (each != " " or not re.search("[,;\t]", line))
    )
    if numbered := headerless.numbers_its_columns(options) and _first_values(lines, options):
        last, separator, layout = numbered
    else:
        key, layout = find_header(rows, options)
        last, separator = key // len(kinds), kinds[key % len(kinds)]
    preamble = "\n".join(lines[: max(last, 0)])
    below = next((number for number in range(last + 1, len(lines)) if lines[number].strip(f"{separator} \t")), last)
    if not numbered and below > last and (with_units := layout.with_units(_fields(lines[below], separator), options)):
        layout, last = with_units, below

    def pieces(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        first = last + 2
        for number, piece in enumerate(text):
            piece = piece if number else "".join(piece.split("\n", last + 1)[last + 1 :])
            if piece and not piece.endswith("\n"):
                piece = _without_cut_line(piece, separator, wanted, table)
            yield _frame(piece, first, separator, wanted, len(layout.headings))
            first += piece.count("\n")

    table = Table(f"{text.encoding} text with {_SEPARATORS[separator]}", layout, pieces, preamble, "line", separator)
    return table


def _first_values(lines: Sequence[str], options: ReadOptions) -> tuple[int, str, Layout] | None:
    """For columns that are given by number: the line before the first row of values, the separator and the layout."""
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            fields = _fields(line, separator) if separator in line else []
            if len(fields) > 1 and 2 * sum(bool(_VALUE.match(each)) for each in fields) > len(fields):
                above = _fields(lines[number - 1], separator) if number else []
                headings = above if len(above) == len(fields) else [f"column {n + 1}" for n in range(len(fields))]
                return number - 1, separator, layout_of_names(headings, options)
    return None


class _Text:
    """The file in pieces of whole lines, with LF line ends."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            head = file.read(_PIECE_BYTES)
        self._codec = encoding_of(head)
        if self._codec == "cp1252":
            sought = (
                codec for codec, words in _ASIAN.items() if re.search(words, head[:65536].decode(codec, "replace"))
            )
            self._codec = next(sought, self._codec)
        self.encoding = self._codec.upper().removesuffix("-SIG")

    def __iter__(self) -> Iterator[str]:
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(self._codec)("replace"), translate=True)
        with self._path.open("rb") as file:
            text = decoder.decode(file.read(_PIECE_BYTES))
            while raw := file.read(_PIECE_BYTES):
                if not (end := text.rfind("\n") + 1):
                    raise InputError("this is not a log: it goes on for megabytes without a line end.")
                yield text[:end].replace("\0", "")
                text = text[end:] + decoder.decode(raw)
            yield (text + decoder.decode(b"", final=True)).replace("\0", "").rstrip("\x1a")


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    return line.split(separator) if '"' not in line else _unwrapped(next(_quoted([line], separator)), separator)


def _quoted(lines: Sequence[str], separator: str) -> Iterator[list[str]]:
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error:
        raise InputError("a quotation mark is never closed, or an entry is far too long for a log's.") from None


def _unwrapped(fields: list[str], separator: str) -> list[str]:
    """A spreadsheet that took each line for one cell saves it in quotes."""
    if fields and separator in fields[0] and not any(fields[1:]):
        return next(_quoted([fields[0].replace("\n", " ")], separator))
    return fields


def _without_cut_line(piece: str, separator: str, wanted: Sequence[int], table: Table) -> str:
    *before, last = (_fields(line, separator) for line in piece.rsplit("\n", 6)[-6:])
    before = [fields for fields in before if fields != [""]]
    if not before or not re.search(r"\d", "".join(last)):
        return piece
    decimals = [len(re.split("[.,]", fields[-1] + ".")[1]) for fields in (*before, last)]
    in_a_number = len(last) - 1 in wanted and len(before) > 1 and decimals[-1] < min(decimals[:-1])
    if len(last) < len(before[-1]) or in_a_number:
        if (warning := "its last line was cut short, and is left out.") not in table.warnings:
            table.warnings.append(warning)
        return piece[: piece.rindex("\n") + 1]
    return piece


def _frame(piece: str, first: int, separator: str, wanted: Sequence[int], width: int) -> pl.DataFrame:
    lines = piece.split("\n")
    if '"' in piece:
        numbers, rows = [first], []
        for fields in _quoted([line + "\n" for line in lines], separator):
            numbers.append(numbers[-1] + 1 + (spans := sum(entry.count("\n") for entry in fields)))
            if spans and sum(entry.count(separator) for entry in fields if "\n" in entry) >= width - 1:
                raise InputError(f"line {numbers[-2]} opens a quotation that swallows the next line. Remove the mark.")
            rows.append("\x1f".join(_unwrapped(fields, separator)))
        frame, separator = pl.DataFrame({LINE: numbers[:-1], "text": rows}, {LINE: pl.Int64, "text": pl.String}), "\x1f"
    else:
        frame = pl.DataFrame({"text": lines}).with_row_index(LINE, offset=first)
    text = pl.col("text")
    split = text.str.split(separator)
    if separator == " ":  # a date and its clock may share one heading
        split, joined = text.str.extract_all(r"\S+"), text.str.extract_all(r"\d+[-./]\d+[-./]\d+ \d+:\S+|\S+")
        split = pl.when(split.list.len() > width).then(joined).otherwise(split)
    columns = [text.list.get(index, null_on_oob=True).alias(str(index)) for index in wanted]
    spill = text.list.get(width, null_on_oob=True).str.contains(r"\d").fill_null(False)
    return frame.with_columns(split).select(pl.col(LINE).cast(pl.UInt32), *columns, spill.alias(SPILL))
