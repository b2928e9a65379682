"""Names and labels as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable

from jaxepi.core.errors import listing

FORMULA_START = re.compile(r"'*\s*[=+\-@]")
"""Text that a spreadsheet would run. We write it behind one more apostrophe, and read it without that one."""

_ODD_SPACES = re.compile("[\u00a0\u2007\u2009\u202f]")


def clean(cell: str) -> str:
    """A cell with ordinary spaces, none at its ends, and no apostrophe that only guards a formula."""
    if not cell.isascii():
        cell = _ODD_SPACES.sub(" ", unicodedata.normalize("NFC", cell)).strip().strip("\u200b\ufeff")
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and FORMULA_START.match(cell) else cell


def simplify(label: object) -> str:
    """A label without case, accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", str(label)).casefold() if c.isalnum())


def words_of(label: str) -> list[str]:
    """The simplified words of a header such as ``data_iniSE`` or ``Week starting``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)
    return [word for word in map(simplify, re.split(r"[\W_]+", spaced)) if word]


def plain_name(cell: str) -> str:
    """A person's name or number. A whole number that a spreadsheet wrote as 12.0 or 1.2E+01 is 12; "012" stays."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if re.fullmatch(r"(0|[1-9]\d{0,14})\.0|\d(\.\d+)?[eE]\+\d\d?", text) and float(text).is_integer():
        return str(int(float(text)))
    return text if text.isdigit() else cell


def loose(name: str) -> str:
    """A name without the differences of case, spacing and quotation that never tell two places apart."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("\u2019", "'").split())


def look_alikes(names: Iterable[str], source: str) -> list[str]:
    """A note on names that differ only in case, spacing or a closing dot."""
    first: dict[str, str] = {}
    pairs = [
        f"{other!r} and {name!r}"
        for name in names
        if (other := first.setdefault(loose(name).rstrip("."), name)) != name
    ]
    return (
        [f"{source}: {listing(pairs, 3)} are taken as different. If they are the same, spell them alike."]
        if pairs
        else []
    )


def as_in(names: Iterable[str], known: Iterable[str]) -> list[str]:
    """Names from a table as ``known`` spells them, which may be with spaces or an apostrophe that ``clean`` removes."""
    exact = list(known)
    spellings = {clean(name): name for name in exact} | {name: name for name in exact}
    return [spellings.get(name) or spellings.get(clean(name), name) for name in names]
