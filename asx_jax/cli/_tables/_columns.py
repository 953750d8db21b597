"""Which columns are features, labels and ids: from flags, the model's names, and the cells."""

import collections
import difflib
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from asx_jax._runtime.checks import listed
from asx_jax._text.cells import any_number, is_blank, is_number, is_text, to_text
from asx_jax.cli._messages import counted, note, quoted
from asx_jax.cli._tables._table import Table, TableFlags

_ID_NAME = re.compile(r"(?i:id|unnamed: 0|__index_level_\d+__|.*[ _.-]id|id[ _.-].*)|.*[a-z]I[Dd]")
_COUNTER_NAME = re.compile(r"(?i)index|idx|row|no\.?|nr\.?|#")  # or a gas, or a price index
_LABEL_NAME = re.compile(r"(?i)labels?|class|target|category|digit")
_PROBED_ROWS = 1000


def assign(
    table: Table, flags: TableFlags, names: Sequence[str] | None, width: int | None
) -> tuple[list[int], list[int], list[int], list[int]]:
    """The columns of numbers, categories, labels and ids; with `width`, for a model's `names`."""
    labels = _find(table, [x for x in [flags.label] if x and x not in table.beside], "--label")
    ids = _find(table, [name for name in flags.id if name not in table.beside], "--id")
    taken = {*labels, *ids, *_find(table, flags.ignore, "--ignore")}
    categories = [j for j in _find(table, flags.categories, "--categories") if j not in taken]
    taken.update(categories)
    chosen = [j for j in _find(table, flags.columns, "--columns") if j not in taken]
    free = [j for j in range(len(table.columns)) if j not in taken]
    if width is not None:
        features, more = _for_model(table, chosen, free, names, width)
        return features, categories, labels, ids + more
    features = chosen if flags.columns else _to_fit(table, flags, free)
    if not features + categories:
        advice = "; name columns of labels with --categories (1- is all)" * flags.pass_through
        raise ValueError(f"it has no columns of numbers left to use as features{advice}")
    return features, categories, labels, ids


def _find(table: Table, texts: Sequence[str], flag: str) -> list[int]:
    """The columns that a flag means: names, numbers from 1, ranges and "last", with commas."""
    found = []
    for text in texts:
        for part in [text] if _named(table, text) else text.split(","):
            found += _find_part(table, part.strip(), flag)
    return list(dict.fromkeys(found))


def _to_fit(table: Table, flags: TableFlags, free: list[int]) -> list[int]:
    """The features, among the `free` columns, to which no flag has given a role."""
    features, _, texts = _sort_by_content(table, free)
    own = features if table.shape is None else []
    labels = [j for j in own if not flags.label and _LABEL_NAME.fullmatch(table.name(j))]
    counters = [j for j in own if j == 0 and _counts_rows(table.cells[:, 0])]
    if flags.pass_through:
        if others := sorted({*texts, *labels, *counters}):
            note(f"copied, and not used (see --categories and --columns): {_titles(table, others)}")
        return [j for j in features if j not in others]
    keep = "name the features with --columns (--columns 1- takes all)"
    if texts:
        word = next(cell for cell in table.cells[:, texts[0]] if is_text(cell))
        label = "NAME" if texts[1:] else table.argument(texts[0])
        classify = "" if flags.label else f"--label {label} to train a classifier, or "
        verb, them = ("hold", "them") if texts[1:] else ("holds", "it")
        raise ValueError(
            f"{_titles(table, texts, 40)} {verb} text, such as {quoted(word)}; pass {classify}"
            f"--ignore {','.join(map(table.argument, texts))} to leave {them} out"
        )
    for column in labels:
        title, argument = table.column_title(column), table.argument(column)
        raise ValueError(
            f"{title} could be labels or a feature; pass --label {argument} to train a "
            f"classifier, --ignore {argument} to leave it out, or {keep}"
        )
    if counters:
        raise ValueError(
            f"{table.column_title(0)} counts the rows, so it could be an id or a feature; "
            f"pass --id {table.argument(0)}, or {keep}"
        )
    return features


def _for_model(
    table: Table, chosen: list[int], free: list[int], names: Sequence[str] | None, width: int
) -> tuple[list[int], list[int]]:
    """The columns for a model of `width` features, in its order, and those to copy as ids."""
    ids: list[int] = []
    texts: list[int] = []
    if features := chosen:
        if names and sorted(map(_fold, names)) == sorted(_fold(table.name(j)) for j in features):
            features = _match_names(table, names, features)
    elif names and table.names:
        features = _match_names(table, names, free)
        unknown, ids, texts = _sort_by_content(table, sorted(set(free) - set(features)))
        if unknown:
            note(f"left out, as not in the model: {_titles(table, unknown)}")
    else:
        features, ids, texts = _sort_by_content(table, free)
        if names and len(features) == width:
            note(f"it has no column names; taking them to be {listed([*map(quoted, names)])}")
    if len(features) != width:
        turned = len(table.cells) in (width, width - 1) and not table.transposed
        fix = "--samples-in columns" if turned else "--columns, --ignore, --id or --label"
        raise ValueError(
            f"it has {counted(len(table.cells), 'sample')} of {counted(len(features), 'feature')} "
            f"but the model has {width:,}" + f"; pass {fix}" * (turned or len(features) > width)
        )
    return features, sorted(ids + texts)


def _titles(table: Table, columns: list[int], limit: int = 8) -> str:
    return listed([table.column_title(column) for column in columns], limit)


def _fold(name: str) -> str:
    """A name without case, spacing, or the apostrophe that keeps it from being a formula."""
    return " ".join(unicodedata.normalize("NFKC", to_text(name)).casefold().split()).lstrip("'")


def _named(table: Table, name: str) -> list[int]:
    names = table.names or ()
    exact = [j for j, other in enumerate(names) if other == name]
    return exact or [j for j, other in enumerate(names) if _fold(other) == _fold(name)]


def _heads_a_row(table: Table, name: str) -> bool:
    return not table.transposed and name in table.cells[:_PROBED_ROWS, 0].tolist()


def _find_part(table: Table, part: str, flag: str) -> list[int]:
    if part and (named := _named(table, part)):
        if named[1:]:
            numbers = listed([table.columns[j] for j in named])
            raise ValueError(f"{flag} {part} could mean any of columns {numbers}; give a number")
        return named
    if part == "last":
        return [len(table.columns) - 1]
    if span := re.fullmatch(r"(\d+)(-(\d*))?", part):
        first, end = int(span[1]), table.columns[-1]
        last = int(span[3] or end) if span[2] else first
        found = [j for j, number in enumerate(table.columns) if first <= number <= last]
        if not found or first < 1 or last > end:
            raise ValueError(f"{flag} {part} is not among its columns, which count from 1 to {end}")
        return found
    known = [name for name in (*(table.names or ()), *table.beside) if name]
    close = difflib.get_close_matches(part, known, n=3) or known
    hint = f"it has {listed([*map(quoted, close)])}" if known else "it has no names; give a number"
    if _heads_a_row(table, part):
        hint = "a row starts with it, so if the samples are in columns, pass --samples-in columns"
    raise ValueError(f"{flag} names no column or array: {quoted(part)}; {hint}")


def _match_names(table: Table, names: Sequence[str], among: list[int]) -> list[int]:
    exact, folded = collections.defaultdict(list), collections.defaultdict(list)
    for column in among:
        exact[table.name(column)].append(column)
        folded[_fold(table.name(column))].append(column)
    matches = {name: exact[name] or folded[_fold(name)] for name in names}
    if missing := [quoted(name) for name, found in matches.items() if not found]:
        fix = "if they have other names here, list them in the model's order with --columns"
        if any(_heads_a_row(table, name) for name in names[:2]):
            fix = "pass --samples-in columns"
        noun = "columns" if missing[1:] else "column"
        raise ValueError(f"it lacks the model's {noun} {listed(missing)}; {fix}")
    uses = collections.Counter(column for found in matches.values() for column in found)
    for name, found in matches.items():
        if found[1:] or uses[found[0]] > 1:
            raise ValueError(
                f"the model's column {quoted(name)} has no single match (see column "
                f"{listed([table.columns[j] for j in found])}); pass --ignore or --columns"
            )
    return [matches[name][0] for name in names]


def _sort_by_content(table: Table, columns: list[int]) -> tuple[list[int], list[int], list[int]]:
    """Those columns as numeric ones, ids and texts. Empty ones are noted and left out."""
    if table.shape is not None:
        return columns, [], []
    kinds = collections.defaultdict(list)
    for column in columns:
        kinds[_kind(table, column)].append(column)
    if kinds["empty"]:
        note(f"left out, as empty: {_titles(table, kinds['empty'])}")
    if kinds["id"]:
        note(f"read as an id, not a feature (--columns overrides): {_titles(table, kinds['id'])}")
    return kinds["numbers"], kinds["id"], kinds["text"]


def _kind(table: Table, column: int) -> str:
    if _is_id(table, column):
        return "id"
    cells = table.cells[:, column]
    if cells.dtype != object:
        return "numbers"
    probed = [cell for cell in cells[:: max(len(cells) // 100, 1)] if not is_blank(cell)]
    if not probed and all(map(is_blank, cells)):
        return "empty"
    words = [cell for cell in probed if is_text(cell)]
    # "12 kg" and "$3.5" are numbers in a form that is not read: they get their own error.
    spoiled = sum(bool(re.fullmatch(r"\W*\d[\d ]*[.,]?\d*\s*\D{0,4}", word)) for word in words)
    if len(words) - spoiled <= spoiled + sum(map(is_number, probed)):
        return "numbers"
    return "id" if len(set(cells)) == len(cells) > 2 and column == 0 else "text"


def _is_id(table: Table, column: int) -> bool:
    """Whether a column is named as an id is, and its numbers, if it has any, could be ids."""
    name = table.name(column)
    is_sure = _ID_NAME.fullmatch(name) or (table.names and not name and column == 0)
    if not (is_sure or _COUNTER_NAME.fullmatch(name)):
        return False
    values = np.array([any_number(cell) for cell in table.cells[:_PROBED_ROWS, column]])
    values = values[np.isfinite(values)]
    if (values % 1).any():
        return False
    if is_sure or len(values) < 2:
        return True
    steps, ranks = np.diff(values), np.diff(np.sort(values))
    if not ranks.all():  # a count that starts again, as in tables that were joined
        return bool(np.mean(steps == 1) > 0.75)
    return column == 0 or bool((steps > 0).all() or (ranks == 1).all())


def _counts_rows(cells: np.ndarray) -> bool:
    values = np.array([any_number(cell) for cell in cells[:_PROBED_ROWS]])
    return bool(len(values) >= 8 and values[0] % 1 == 0 and (np.diff(values) == 1).all())
