"""A file being read, and what there is to tell the user about it."""

import datetime as dt
import json
from dataclasses import dataclass, field
from pathlib import Path

from gridseek_common.errors import InputError
from gridseek_common.scenario.profile_file import ProfileFile


@dataclass
class Facts:
    """What the stages of reading find out about a file."""

    form: list[str] = field(default_factory=list)  # its format, and then its layout
    day: dt.date | None = None  # the date from whose midnight time counts, if the file settles it
    typical: bool = False  # the months come from different years, or from none
    at_midnight: bool = False  # its first stamp is 00:00 as written, whatever that is in local time
    totals: bool = False  # the values are a meter's running totals
    doubt: str = ""  # another reading, which may explain values that are too large


@dataclass(frozen=True)
class Source:
    path: Path
    spec: ProfileFile
    section: str | None  # the scenario's table that holds `spec`; None where the user has no such keys
    warnings: list[str] = field(default_factory=list)
    facts: Facts = field(default_factory=Facts)

    def key(self, name: str) -> str:
        return f"{self.section}.{name}" if self.section else name

    def setting(self, **keys: object) -> str:
        """These keys as the user would write them."""
        pairs = (f"{self.key(key)} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
        return " and ".join(pairs)

    def time_units(self) -> str:
        return ", or ".join(self.setting(time_unit=unit) for unit in ("h", "min", "s"))

    def skipping(self, rows: list[int]) -> str:
        """The remedy for rows that cannot be read."""
        if not self.section:
            return "delete the row"
        return f"set {self.setting(skip_rows=sorted({*rows[:20], *(self.spec.skip_rows or ())}))}"

    def error(self, text: str, row: int | None = None) -> InputError:
        return InputError(self._place(text, row))

    def warn(self, text: str, row: int | None = None) -> None:
        if (warning := self._place(text, row)) not in self.warnings:
            self.warnings.append(warning)

    def unclear_decimal(self, cell: str, row: int | None = None) -> InputError:
        remedy = f"set {self.setting(decimal=',')}, or {self.setting(decimal='.')}"
        remedy = remedy if self.section else "write decimal points"
        return self.error(f"the decimal mark of {quote(cell)} is ambiguous; {remedy}", row)

    def _place(self, text: str, row: int | None) -> str:
        return f"{self.path}: {text}" if row is None else f"{self.path}, row {row}: {text}"


def quote(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: list[str]) -> str:
    return ", ".join(map(quote, names[:8])) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def span(seconds: float) -> str:
    """A length of time as a scenario writes it."""
    seconds = round(seconds, 6)
    for unit, size in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= size and seconds % size == 0:
            return f"{seconds / size:.0f}{unit}"
    return f"{seconds:.10g}s"
