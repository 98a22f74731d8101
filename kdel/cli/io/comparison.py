"""The tables in which `report` compares the schemes with each other and with 8k log2 n."""

from collections.abc import Sequence
from itertools import chain, groupby
from operator import methodcaller

from kdel.analysis import Row
from kdel.analysis.literature import TERMS
from kdel.analysis.redundancy import word_row
from kdel.bits import UNIT_BITS
from kdel.cli.io.rows import Column, column, remark, show, table
from kdel.codes import auto_scheme
from kdel.codes.guarantee import MAX_BITS
from kdel.codes.ladder.layout import proved_edits
from kdel.errors import count

_WORD_COLUMNS = (
    Column("scheme", lambda row: row["scheme"] + " *" * (not row["runnable"]), is_text=True),
    column("length"),
    column("redundancy"),
    Column("ratio", lambda row: row["ratio"] if (row["ratio"] or 100) >= 100 else f"{row['ratio']:.2f}"),
    Column("corrects any", lambda row: _guarantee(row), is_text=True),
    Column("where the bits go", lambda row: ", ".join(f"{p} {show(b)}" for p, b in row["parts"].items() if b), True),
)
_QUOTED = "Published leading terms, which are no codes that run here. They leave out all else, and O(x) is taken as x."
_QUOTED_COLUMNS = (column("scheme", "term", is_text=True), column("redundancy", "bits"), column("source", is_text=True))
_TOO_LARGE = "* Too large to run; the figure is that of its formula."


def comparison(groups: Sequence[Sequence[Row]], style: str) -> bytes:
    """Takes the rows of each n and k. One size gets a detailed table, and several get one table for each k."""
    by_unit = [own for unit in UNIT_BITS for rows in groups if (own := [row for row in rows if row["unit"] == unit])]
    if len(by_unit) == 1:
        return _one_size(by_unit[0], style)
    tables = [_one_k(list(alike), style) for _, alike in groupby(by_unit, lambda rows: (rows[0]["k"], rows[0]["unit"]))]
    rows = list(chain(*groups))
    notes = [_TOO_LARGE] * any(not row["runnable"] and not row.get("source") for row in rows)
    notes += [f"({number}) {formula}: {source}" for (formula, source), number in _terms(rows).items()]
    return b"\n".join(tables) + remark(notes + [_QUOTED] * bool(_terms(rows)), style)


def _terms(rows: Sequence[Row]) -> dict[tuple[str, str], int]:
    """Numbers the published terms, whose formulas are too long to head a column."""
    present = {row.get("source") for row in rows}
    return {(term.formula, term.source): number for number, term in enumerate(TERMS, 1) if term.source in present}


def _one_k(groups: Sequence[Sequence[Row]], style: str) -> bytes:
    first, terms = groups[0][0], _terms(list(chain(*groups)))
    lines: list[Row] = []
    for rows in groups:
        lines.append({"n": rows[0]["n"], "8k log2 n": round(rows[0]["bound"])})
        for row in rows:
            if row.get("source"):
                lines[-1][f"({terms[row['scheme'], row['source']]})"] = round(row["redundancy"])
            else:
                lines[-1][row["scheme"]] = row["redundancy"] if row["runnable"] else f"{show(row['redundancy'])}*"
    columns = [Column(key, methodcaller("get", key)) for key in dict.fromkeys(chain(*lines))]
    title = f"Redundancy in bits of a message of n bits, for k = {count(first['k'], 'lost ' + first['unit'])}"
    return remark([title], style) + table(lines, columns, style)


def _one_size(every: Sequence[Row], style: str) -> bytes:
    quoted, rows = [row for row in every if row.get("source")], [row for row in every if not row.get("source")]
    first = rows[0]
    n, k, unit = first["n"], first["k"], first["unit"]
    lengths = {row["scheme"]: row["length"] for row in rows}
    notes = [
        f"The ratio is the redundancy over 8k log2 n = {show(first['bound'])}. By Levenshtein, the best code needs "
        f"about k log2 n = {show(first['levenshtein_low'])} to 2k log2 n = {show(first['levenshtein_high'])}. "
        f"Plain repetition adds {show(first['repetition'])}.",
        *["An edit is an insertion or a deletion, and a flip counts as two."]
        * bool(lengths.keys() & {"ladder", "compact", "vt"}),
        *[_TOO_LARGE] * (not all(row["runnable"] for row in rows)),
        _advice(n, k, unit, lengths),
    ]
    title = f"n = {show(n)} bits, k = {count(k, f'lost {unit}')}; lengths in bits"
    text = remark([title], style) + table(sorted(rows, key=lambda row: row["length"]), _WORD_COLUMNS, style)
    return text + remark(notes + [_QUOTED] * bool(quoted), style) + table(quoted, _QUOTED_COLUMNS, style)


def _guarantee(row: Row) -> str | None:
    scheme, k = row["scheme"], row["k"]
    deletions = count(k, "deletion")
    if scheme == "ladder" and proved_edits(k) < k:
        return f"{deletions}, {k // 2} flips or {proved_edits(k)} edits"
    if scheme in ("ladder", "compact") or (scheme == "vt" and row["unit"] == "bit"):
        return count(k, "edit")
    if scheme == "bisect":
        return f"{deletions}, but for 2^-32"
    if scheme == "guess-check":
        return "no guarantee"
    return deletions if scheme in ("sima-bruck", "helberg", "vt", "repetition") else None


def _advice(n: int, k: int, unit: str, shown: dict[str, int]) -> str:
    if n > MAX_BITS and unit == "base":
        return f"No word this long can run: cut the message into words of at most {show(MAX_BITS)} bits."
    if n > MAX_BITS:
        return "No word this long can run: encode it as a stream, whose size report --size gives."
    best = auto_scheme(n, k, unit)
    length = shown.get(best) or word_row(n, k, best, unit)["length"]
    if unit != "bit" and shown.get("vt", length) < length:
        return f"vt is the shortest proved code here. auto takes {best}, with a length of {show(length)}."
    if best not in shown:
        return f"auto takes {best} here, with a length of {show(length)}; add it to --scheme to compare."
    slow = " It takes up to a second to encode a word, and the ladder well under a millisecond." * (best == "compact")
    saved = length - shown.get("bisect", length)
    shorter = f" bisect is {count(saved, 'bit')} shorter, with its weaker promise." * (saved > 0)
    return f"auto takes {best} here.{slow}{shorter}"
