"""Reads a multiple-choice row's options, and finds the option that its answer refers to."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from string import ascii_uppercase as LETTERS
from typing import Any, NamedTuple

from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.data.columns import ONE_OPTION, look_up, tidy
from megatron_dgpo.data.values import as_list, unpack
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.grader.numbers import number

_FORMS = {
    "letter": "letters",
    "index": "indices from 0",
    "index_from_1": "indices from 1",
    "text": "the options' texts",
}


class Options(NamedTuple):
    texts: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    """The labels that the file gives the options, if any."""

    def listed(self) -> str:
        return "\n".join(f"{letter}. {text}" for letter, text in zip(LETTERS, self.texts, strict=False))

    def are_in(self, prompt: str) -> bool:
        pairs = zip(LETTERS, self.texts, strict=False)
        return all(re.search(rf"(?i)\b{letter} ?[).:]\W{{0,5}}{re.escape(text)}", prompt) for letter, text in pairs)

    def index_of(self, answer: Any, form: str) -> int | None:
        """Returns the index of the option that the answer refers to, or None if it cannot be read in this form."""
        text = str(answer).strip()
        if form == "letter":
            named = zip(self.labels or LETTERS, self.texts, strict=False)
            fits = [
                re.fullmatch(rf"(?i)\(?{re.escape(a)}[).:]?(\s*{re.escape(b)})?", text) is not None for a, b in named
            ]
        elif form == "text":
            fits = [text == option for option in self.texts]
            if not any(fits) and not isinstance(answer, str):
                fits = [number(text) == number(option) is not None for option in self.texts]
        else:
            first = 1 if form == "index_from_1" else 0
            fits = [text.removesuffix(".0") == str(first + n) for n in range(len(self.texts))]
        return fits.index(True) if any(fits) else None


class Choices:
    """Reads one file's options. Unless a setting names the columns, most of the answers must refer to an option."""

    def __init__(self, first: Mapping[str, Any], settings: DataConfig) -> None:
        self.form: str | None = settings.choice_answer
        self.stated, self.warning, named = settings.choice_answer is not None, "", settings.choices_column
        self.asked_for = self.stated or bool(named) or bool({"choices", "options"} & {*settings.template_columns})
        keys = {tidy(key): key for key in first}
        self.by_letter = {found[1].upper(): key for name, key in keys.items() if (found := ONE_OPTION.fullmatch(name))}
        column = named or keys.get("choices") or keys.get("options")
        if column or not {"A", "B"} <= self.by_letter.keys():
            self.by_letter = {}
        self.columns = [] if named == "none" else [column] if column else list(self.by_letter.values())

    def infer_form(self, rows: Sequence[Mapping[str, Any]], answer_column: str | None) -> None:
        """Infers the answers' form from the whole file, since 2 may be an index or the text of an option."""
        pairs = [
            (options, answer)
            for row in rows
            if (options := self._read(row)).texts
            for answer in _members(look_up(row, answer_column, unpack) if answer_column else None)
        ]
        numbers = all(isinstance(answer, int) for _, answer in pairs)
        order: Sequence[str] = (
            ("letter", "index", "index_from_1", "text") if numbers else ("letter", "text", "index", "index_from_1")
        )
        order = order[:1] if self.by_letter else order  # the columns A and B might be numbers in a problem
        readings = {form: [options.index_of(answer, form) for options, answer in pairs] for form in order}
        fitting = {form: len(pairs) - indices.count(None) for form, indices in readings.items()}
        best = [form for form in order if fitting[form] == max(fitting.values()) >= max(1, len(pairs) / 2)]
        if best and not self.stated:
            self.form = best[0]
            for other in [form for form in best if readings[form] != readings[best[0]]][:1]:
                self.warning = (
                    f"the answers are taken as {_FORMS[best[0]]}, but could be {_FORMS[other]}; "
                    f"say which with data.choice_answer={best[0]} or {other}"
                )
        if not pairs or not (self.form or self.asked_for):
            self.columns = []

    def options(self, row: Mapping[str, Any]) -> Options:
        found = self._read(row) if self.columns else Options()
        if self.columns and not found.texts and not self.by_letter and (cell := look_up(row, self.columns[0], unpack)):
            raise DgpoError(f"the options must be 2 to 26 texts, not {str(cell)[:60]}")
        return found

    def letters(self, options: Options, answer: Any) -> list[str]:
        """Converts the answers to letters. A file may mix letters and texts, but all its indices share one form."""
        assert self.form
        letters, forms = [], [self.form] if self.stated else [self.form, "letter", "text"]
        for one in _members(answer):
            if not (indices := [index for form in forms if (index := options.index_of(one, form)) is not None]):
                raise DgpoError(f"the answer {str(one)[:40]!r} is none of the options; others are {_FORMS[self.form]}")
            letters.append(LETTERS[indices[0]])
        return letters

    def _read(self, row: Mapping[str, Any]) -> Options:
        if self.by_letter:
            return _options({letter: row.get(key) for letter, key in sorted(self.by_letter.items())})
        try:
            return _options(as_list(look_up(row, self.columns[0], unpack), numbers_too=True))
        except DgpoError:
            return Options()


def _members(answer: Any) -> list[Any]:
    return answer if isinstance(answer, list) and answer else [answer]


def _options(value: Any) -> Options:
    """Parses a list of two or more texts or numbers, ARC's struct or a mapping from letters. Others are empty."""
    labels: Sequence[Any] = ()
    if isinstance(value, list) and all(isinstance(one, dict) and {"label", "text"} <= one.keys() for one in value):
        value = {key: [one[key] for one in value] for key in ("label", "text")}
    if isinstance(value, dict) and isinstance(value.get("label"), list):
        labels, value = value["label"], value.get("text")
    elif isinstance(value, dict) and all(len(str(key)) == 1 for key in value):
        labels = [key for key, text in value.items() if text not in (None, "")]
        value = [value[key] for key in labels]
    while isinstance(value, list) and value[-1:] == [None] and not labels:
        value = value[:-1]
    if not isinstance(value, list) or not 2 <= len(value) <= len(LETTERS) or len(labels) not in (0, len(value)):
        return Options()
    if not all(isinstance(one, str | int | float | Decimal) for one in value):
        return Options()
    texts = [str(one).strip() for one in value]
    marks = [re.match(rf"\(?{letter}[).:]\s*(?=\S)", text) for letter, text in zip(LETTERS, texts, strict=False)]
    if all(marks):
        texts = [text[mark.end() :] for text, mark in zip(texts, marks, strict=True) if mark]
    return Options(tuple(texts), tuple(map(str, labels)))
