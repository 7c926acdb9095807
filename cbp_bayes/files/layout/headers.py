"""Column names from one header row, or from several that are stacked or merged."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations

from cbp_bayes.files.columns import aliased, tidy
from cbp_bayes.files.grid import Merge

_UNIT = re.compile(r"(?i)\(.*\)|[%$€£]|[$€£]?['’]?000s?|no\.")
#: Header rows by their numbers in the file, each as wide as the table.
Stack = dict[int, list[str]]


def _single_spaced(row: Iterable[str]) -> list[str]:
    return [" ".join(cell.split()) for cell in row]


def _made_unique(names: list[str]) -> list[str]:
    """A repeated name takes the name of the last unique one before it, or else a number."""
    counts = Counter(names)
    last_unique = ""
    result = []
    for number, name in enumerate(names, 1):
        if not name:
            name = f"column {number}"
        elif counts[name] == 1:
            last_unique = name
        elif last_unique:
            name = f"{name} ({last_unique})"
        result.append(name)
    while len(counts := Counter(result)) < len(result):
        seen = Counter[str]()
        for place, name in enumerate(result):
            seen[name] += 1
            if counts[name] > 1:
                result[place] = f"{name} #{seen[name]}"
    return result


def _spread(stack: Stack, merges: Sequence[Merge]) -> Stack:
    """The rows, with each heading repeated over the columns that it spans.

    A workbook says which those are. Otherwise a heading reaches to the next one in its own row or
    a row above, over the columns that have a name below it.
    """
    rows = [_single_spaced(row) for row in stack.values()]
    spread: Stack = {}
    for level, (number, row) in enumerate(zip(stack, rows, strict=True)):
        wide = list(row)
        spans = [m for m in merges if m.top == number and m.left < min(m.right, len(row))]
        for *_, left, right in spans:
            wide[left : right + 1] = [cell or row[left] for cell in row[left : right + 1]]
        if not spans:
            named_below = [any(cells[level + 1 :]) for cells in zip(*rows, strict=True)]
            # The top left cell heads no other column.
            for place in range(1 if level else 2, len(row)):
                new_group = any(
                    above[place] not in ("", above[place - 1]) for above in spread.values()
                )
                if named_below[place - 1] and named_below[place] and not new_group:
                    wide[place] = row[place] or wide[place - 1]
        spread[number] = wide
    return spread


def _completed(names: list[str], spread: list[str], joined: list[str]) -> list[str] | None:
    """The main row's names with the `joined` ones for those that are vague, if that helps.

    A name is vague if it is empty, repeated or only a unit.
    """
    uses = Counter(spread)
    vague = [
        i for i, name in enumerate(names) if not name or uses[name] != 1 or _UNIT.fullmatch(name)
    ]
    completed = list(names)
    for place in vague:
        completed[place] = joined[place]
    counts = Counter(filter(None, completed))
    mended = sum(counts[joined[place]] == 1 and joined[place] != names[place] for place in vague)
    if mended > len(vague) / 2 or (mended and max(counts.values()) == 1):
        return completed
    return None


def _runs(parts: list[str]) -> list[str]:
    """Every name that neighbouring parts make."""
    return [" ".join(parts[start:stop]) for start, stop in combinations(range(len(parts) + 1), 2)]


def _with_aliases(names: list[str], offers: list[list[Sequence[str]]]) -> list[str]:
    """Each offer has other names for every column. One is an alias if it fits that column only."""
    taken = {tidy(name) for name in names}
    aliases: list[list[str]] = [[] for _ in names]
    for offer in offers:
        fits = Counter(alias for offered in offer for alias in {*map(tidy, offered)})
        for accepted, offered in zip(aliases, offer, strict=True):
            accepted += [a for a in offered if fits[tidy(a)] == 1 and tidy(a) not in taken]
        taken |= set(fits)
    return list(map(aliased, names, aliases))


def column_names(
    stack: Stack, main: int | None, used: list[int], merges: Sequence[Merge]
) -> tuple[list[str], list[int]]:
    """The names of the used columns, and the rows that they come from.

    The row `main` gives a name alone where it can. Where it leaves one empty or repeated, the
    stack's rows are joined. Without `main`, they always are. Other names that fit one column only
    are its aliases.
    """
    spread = _spread(stack, merges)
    parts = [list(dict.fromkeys(row[p] for row in spread.values() if row[p])) for p in used]
    by_row = {number: _single_spaced(row[p] for p in used) for number, row in stack.items()}
    names = [" ".join(part) for part in parts]
    row_numbers = list(stack)
    if main is not None:
        completed = _completed(by_row[main], [spread[main][p] for p in used], names)
        names = completed or by_row[main]
        if not completed:
            row_numbers = [main]
    offers: list[list[Sequence[str]]] = [[_runs(part) for part in parts]]
    if len(row_numbers) > 1:
        offers.insert(0, list(zip(*map(_made_unique, by_row.values()), strict=True)))
    return _with_aliases(_made_unique(names), offers), row_numbers
