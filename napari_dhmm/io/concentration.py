"""Concentrations as people type them. A quantity is understood whole, with its unit, or not at all."""

import math
import re
import unicodedata
from functools import cache
from typing import Any

from ..errors import DhmmError

_SUPERSCRIPTS = "⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_PREFIX = "femto|pico|nano|micro|milli"
_UNIT = rf"(?:[fpnumFPNUM]?M|(?i:[fpnum]?mol(?: ?[/*.] ?| ?per | )l(?:\^?-1)?|(?:(?:{_PREFIX})[ -]?)?molar))"
_DIGITS = r"\d+(?:[.,p]\d+)?|[.,]\d+"  # File names have p for the point.
_NUMBER = rf"(?:(?:{_DIGITS}) ?[x*] ?)?10\^[-+]?\d+|(?:{_DIGITS})(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"(?P<number>{_NUMBER})[ _]?(?P<unit>{_UNIT})(?![^\W_])")
_GROUPED = r"[1-9]\d{0,2}(?:[ ']\d{3})+"
# Text before a quantity that makes it a bound, a range, a product, a part of a longer number, or an absence.
_QUALIFIED = re.compile(
    r"(?i)(?:[<>~≤≥≈^.]|(?<![^\W_])(?:[\d.,]+ ?(?:[-x*/:±+,']|to)|-)) ?$|\d[.,]$"
    r"|(?<![^\W_])(?:no|without|w/o)(?![^\W_])"
)
_SALT_NM = 1e6  # No protein is used at a millimolar, so such a quantity in a label is that of the buffer.


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", re.sub(f"(?<=10)(?=[{_SUPERSCRIPTS}])", "^", text))
    signs = {"\N{GREEK SMALL LETTER MU}": "u", "\N{MULTIPLICATION SIGN}": "x", "\N{MIDDLE DOT}": "*"}
    signs |= {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
    return " ".join(text.translate(str.maketrans(signs)).split())


@cache
def _units() -> Any:
    import pint  # Slow to load, and only a study needs it.

    return pint.UnitRegistry()


def _nanomolar(number: str, unit: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", number):  # One, or a thousand.
        return math.nan
    decimal = re.sub(r"[,p]", ".", re.sub(r"^10\^", "1e", re.sub(r" ?[x*] ?10\^", "e", number)))
    if unit.lower().endswith("molar"):
        unit = re.sub(r"\W", "", unit.lower())
    elif "mol" in unit.lower():
        unit = re.sub(r"mol.*", "mol/L", unit.lower())
    else:
        unit = unit[:-1].lower() + "M"
    # Rounded, so that 0.1 uM is the same as 100 nM.
    return float(f"{_units().Quantity(float(decimal), unit).to('nM').magnitude:.12g}")


def unit_of_heading(heading: str) -> str | None:
    """Return the unit of the bare numbers under a heading, or None if the heading leaves it in doubt.

    A heading that says no more than whose concentration it is means nM.
    """
    words = _plain(heading).replace("_", " ")
    # A heading may have been put in capitals or small letters, or split into words.
    words = re.sub(r"(?i)(?<![a-z])([fpnum]) ?m\b", lambda found: f"{found[1].lower()}M", words)
    if re.search(r"(?i)\b(log\w*|ln|lg)\b|(\bx|[*/^]) ?-?\d|\d ?(x\b|s of|\*)", re.sub(_UNIT, "", words)):
        return None
    in_brackets = [unit for text in re.findall(r"[(\[]([^()\[\]]*)", words) for unit in _units_in(text)]
    if units := in_brackets or _units_in(words):
        return units[0] if len(units) == 1 else None
    plain = re.fullmatch(r"(?i)[\w\s\[\]-]*\bconc\w*\.?( of [\w-]+)?[\s:]*", words)
    return "nM" if plain and not re.search(rf"(?i)mol|{_PREFIX}|\b[fpnum]?g\b|\bm\b", words) else None


def _units_in(text: str) -> list[str]:
    """Leave out those that belong to a number, as the mM of '200 mM KCl', and those that are divided further."""
    units = re.findall(rf"(?<![^\W_]){_UNIT}(?![^\W_]| ?/| per )", _QUANTITY.sub("", text))
    # A "molar concentration" may be in any molar unit.
    return [unit for unit in units if unit.lower() != "molar" or not re.search(r"(?i)molar conc", text)]


def concentration_nm(label: str) -> float:
    """That of the protein in a label such as '100 nM' or 'LacI_0p5uM_rep1'. NaN unless there is clearly one."""
    label = _plain(label)
    if re.fullmatch(r"0+([.,]0*)?", label):
        return 0.0
    if grouped := re.fullmatch(rf"({_GROUPED}) ?({_UNIT})", label):
        return _nanomolar(re.sub(r"\D", "", grouped[1]), grouped[2])
    if len(found := list(_QUANTITY.finditer(label))) != 1:
        return math.nan
    before = label[: found[0].start()]
    may_be_grouped = re.search(r"(?<![^\W_])\d{1,3} $", before) and re.match(r"\d{3}(?!\d)", found[0]["number"])
    if _QUALIFIED.search(before) or may_be_grouped:
        return math.nan
    amount_nm = _nanomolar(found[0]["number"], found[0]["unit"])
    return amount_nm if amount_nm < _SALT_NM or found[0][0] == label else math.nan


def names_a_quantity(label: str) -> bool:
    return bool(_QUANTITY.search(_plain(label)))


def is_bare_number(cell: str) -> bool:
    return bool(re.fullmatch(f"{_NUMBER}|{_GROUPED}", _plain(cell)))


def cell_concentration_nm(cell: str) -> float:
    """For a cell that is meant to hold one. NaN if it has no digit, as in 'control'."""
    amount_nm = concentration_nm(cell)
    if math.isnan(amount_nm) and any(character.isdigit() for character in cell):
        raise DhmmError(
            f"'{cell}' is not one clear concentration. Write one number with its unit, as in 1000 nM or 0.5 nM, and "
            "put anything else in the column 'condition'."
        )
    return amount_nm


def spelling_free(label: str) -> str:
    """Return the same for '10 nM', '10nM' and '0.01 uM', and for 'mutant' and 'MUTANT'."""
    if math.isnan(amount_nm := concentration_nm(label)):
        return _plain(label).casefold()
    rest = _QUANTITY.sub("", re.sub(rf"^{_GROUPED}", "0", _plain(label))).strip()
    return f"{amount_nm:g} nM {'' if re.fullmatch(r'[0.,]*', rest) else rest.casefold()}"


def as_first_spelled(labels: list[str]) -> list[str]:
    """Give labels that differ only in their spelling the form in which they first come."""
    first: dict[str, str] = {}
    return [first.setdefault(spelling_free(label), label) for label in labels]
