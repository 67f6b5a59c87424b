"""Multiple choice: a row's options, and which of them its answer means."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from string import ascii_uppercase as LETTERS
from typing import Any, NamedTuple

from megatron_dgpo.data.columns import look_up
from megatron_dgpo.data.values import as_list, unpack

FORMS = {"letter": "letters", "index": "indices from 0", "index_from_1": "indices from 1", "text": "the options' texts"}
_LETTERED = "A to Z"


class Options(NamedTuple):
    texts: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    """The file's own, if it has any."""

    def listed(self) -> str:
        return "\n".join(f"{letter}. {text}" for letter, text in zip(LETTERS, self.texts, strict=False))

    def are_in(self, prompt: str) -> bool:
        pairs = zip(LETTERS, self.texts, strict=False)
        return all(re.search(rf"(?i)\b{letter}\W{{1,6}}{re.escape(text)}", prompt) for letter, text in pairs)

    def meant(self, answer: Any, form: str) -> int | None:
        """The index of the option, if the answer can be read in this form."""
        text = str(answer).strip()
        if form == "text":
            return self.texts.index(text) if text in self.texts else None
        if form == "letter":
            labels = self.labels or tuple(LETTERS[: len(self.texts)])
            for index, (label, option) in enumerate(zip(labels, self.texts, strict=True)):
                if re.fullmatch(rf"(?i)\(?{re.escape(label)}[).:]?(\s*{re.escape(option)})?", text):
                    return index
            return None
        if not re.fullmatch(r"\d{1,2}(\.0+)?", text):
            return None
        index = int(float(text)) - (form == "index_from_1")
        return index if 0 <= index < len(self.texts) else None


def find_choices(row: Mapping[str, Any], named: str | None) -> str | None:
    """The column with the options."""
    if named:
        return None if named == "none" else named
    keys = {str(key).casefold(): key for key in row}
    return keys.get("choices") or keys.get("options") or (_LETTERED if {"A", "B"} <= row.keys() else None)


def read_options(row: Mapping[str, Any], column: str | None) -> Options:
    """Nothing, unless the cell is a list of two or more texts or numbers, ARC's struct, or a mapping from letters."""
    if column == _LETTERED:
        value: Any = {letter: row[letter] for letter in LETTERS if letter in row}
    else:
        value = as_list(look_up(row, column, unpack)) if column else None
    labels: Sequence[Any] = ()
    if isinstance(value, list) and all(isinstance(one, dict) and {"label", "text"} <= one.keys() for one in value):
        value = {key: [one[key] for one in value] for key in ("label", "text")}
    if isinstance(value, dict) and isinstance(value.get("label"), list):
        labels, value = value["label"], value.get("text")
    elif isinstance(value, dict) and all(len(str(key)) == 1 for key in value):
        labels = [key for key, text in value.items() if text not in (None, "")]
        value = [value[key] for key in labels]
    if not isinstance(value, list) or not 2 <= len(value) <= len(LETTERS) or len(labels) not in (0, len(value)):
        return Options()
    if not all(isinstance(one, str | int | float | Decimal) for one in value):
        return Options()
    texts = [str(one).strip() for one in value]
    marks = [re.match(rf"\(?{letter}[).:]\s*(?=\S)", text) for letter, text in zip(LETTERS, texts, strict=False)]
    if all(marks):
        texts = [text[mark.end() :] for text, mark in zip(texts, marks, strict=True) if mark]
    return Options(tuple(texts), tuple(map(str, labels)))


def likeliest_forms(rows: Sequence[tuple[Options, Any]]) -> list[str]:
    """Those that fit the most rows, the usual one first. That is an index for numbers, but a text for digits."""
    numbers = all(isinstance(answer, int) for _, answer in rows)
    order = ("letter", "index", "index_from_1", "text") if numbers else ("letter", "text", "index", "index_from_1")
    readings = {form: [options.meant(answer, form) for options, answer in rows] for form in order}
    fitting = {form: sum(index is not None for index in indices) for form, indices in readings.items()}
    best = [form for form in fitting if fitting[form] == max(fitting.values()) > 0]
    return [form for form in best if form == best[0] or readings[form] != readings[best[0]]]
