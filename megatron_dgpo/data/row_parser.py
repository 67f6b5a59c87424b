"""Parses one file's rows into problems, which hold the prompt and the inputs of the reward function."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.data import columns
from megatron_dgpo.data.choices import Choices, Options
from megatron_dgpo.data.columns import choose, look_up, missing_column, tidy
from megatron_dgpo.data.messages import Messages, other_fields, read_message, read_messages, read_turns, structured
from megatron_dgpo.data.templates import TEMPLATES, apply_template, fill, is_chat_formatted, last_question
from megatron_dgpo.data.values import as_list, as_python, raw_answer, read_answer, read_answers, unpack
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.grader.question import is_code
from megatron_dgpo.rewards.inputs import Needs

Row = dict[str, Any]
_text_answer = lru_cache(maxsize=2**16)(read_answer)
_apply_template = lru_cache(maxsize=2**15)(lambda messages, template: apply_template(messages, template, {}))


@dataclass(frozen=True, slots=True)
class Problem:
    """A prompt with its answer. Rows that give equal problems are merged into one."""

    messages: Messages
    answer: str
    accepted: tuple[str, ...] = ()
    """The answers that the built-in reward accepts, if they differ from `answer`. Any one of them is correct."""
    choices: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()
    """The extra fields, such as tool calls, of the last `len(fields)` messages, as JSON."""
    template_options: str = ""
    """The row's arguments for the chat template, such as tools, as JSON."""
    variant: bytes = b""
    """A digest of `row`."""
    row: Row = field(default_factory=dict, compare=False)
    """The columns that the reward reads."""
    ground_truth: Any = field(default=None, compare=False)
    source: str = field(default="", compare=False)
    is_text: bool = field(default=False, compare=False)
    """True if the file gave the prompt as plain text instead of a conversation."""

    @property
    def question(self) -> str:
        """The content of the last user message."""
        return self.messages[last_question(self.messages)][1]

    @property
    def turns(self) -> list[dict[str, Any]]:
        fields = ("{}",) * (len(self.messages) - len(self.fields)) + self.fields
        pairs = zip(self.messages, fields, strict=True)
        return [{"role": role, "content": content} | json.loads(more) for (role, content), more in pairs]


class RowParser:
    """Parses the rows of one file. The first row decides which columns all rows use."""

    def __init__(self, first: Row, settings: DataConfig, needs: Needs, padded: bool) -> None:
        """`padded` is true if a struct has a null for each field that only other rows have, as in Parquet."""
        self.settings, self.needs, self.padded = settings, needs, padded
        self.prompt, self.answer = _prompt_and_answer(first, settings, needs)
        self.choices, own = Choices(first, settings), {tidy(key): key for key in first}
        self.tools, self.options, self.source = (
            own.get(name, name) for name in ("tools", "chat_template_kwargs", "data_source")
        )
        for name in (*settings.template_columns, *self.choices.columns):
            if not _has(first, name) and not (name == "choices" and self.choices.columns):
                raise DgpoError(f"there is no column {name}; the columns are {', '.join(first)}")
        if lacking := sorted(name for name in needs.required if not _has(first, name)):
            raise DgpoError(f"reward.function takes the column {lacking[0]}; the columns are {', '.join(first)}")
        self.worked = self.answer is None or self.answer.lower() == "solution"
        self.seen: dict[str, None] = {}
        self.remarks: Counter[str] = Counter()
        """The number of rows that each warning applies to. A key completes the sentence "N row(s) ..."."""
        self.dropped: set[str] = set()

    def parse(self, row: Row) -> Problem:
        if row.keys() - self.seen.keys():
            self.seen |= dict.fromkeys(row)
        turns = read_turns(look_up(row, self.prompt, unpack)) if self.prompt else ""
        is_empty = not self.prompt or (self.needs.first_message and not turns)  # a template or the environment fills it
        messages: Messages = (("user", ""),) if is_empty else read_messages(turns)
        fields = other_fields(turns, self.padded)
        answer = look_up(row, self.answer, unpack) if self.answer else None
        if self.needs.replies:
            messages, fields = self._with_the_reply(messages, fields, answer, row)
            answer = None
        elif messages[-1][0] == "assistant" and not self.settings.continue_assistant:
            self.remarks[
                "end with the assistant's reply, which is left out of the prompt; with data.continue_assistant=true "
                "the model goes on from it"
            ] += 1
            answer, messages, fields = answer if self.answer else messages[-1][1], messages[:-1], fields[:-1]
        elif self.needs.built_in and not self.answer and not self.needs.optional_answer:
            raise missing_column(row, "answer", "found no answer")
        if all(role == "assistant" for role, _ in messages):
            raise DgpoError("the prompt has nothing but the assistant's reply")

        if messages[-1][0] == "assistant" and fields and fields[-1] != "{}" and not self.needs.replies:
            self.remarks["end with a reply of which only the content is continued, without tool calls or the like"] += 1

        options = self.choices.options(row)
        lettered, accepted = options if self.choices.form else Options(), tuple[str, ...]()
        if self.needs.built_in:
            try:
                accepted = self._accepted(answer, lettered)
            except DgpoError:
                if not self.needs.optional_answer:
                    raise
        elif lettered.texts:  # so that its generations can be graded again by the built-in reward
            with suppress(DgpoError):
                accepted = tuple(self.choices.letters(lettered, answer))
        if self.needs.built_in and is_code(str(answer), messages[-1][1] if messages else ""):
            accepted = (str(answer),)
        shown = json.dumps(accepted) if accepted[1:] else "".join(accepted)
        if accepted[1:] and self.settings.answer_list == "all":  # With "and", order counts only if it is asked for.
            shown, accepted = ", ".join(accepted), (" and ".join(accepted),)
        shown = raw_answer(answer) if self.needs.own else shown
        read = self._reward_columns(row)
        asked = len(messages) - self.needs.replies  # what a reply says must not decide whether a template applies
        return Problem(
            self._build_prompt(messages[:asked], options, row) + messages[asked:],
            shown,
            () if accepted == (shown,) else accepted,
            lettered.texts if all(len(one) == 1 for one in accepted) else (),
            fields,
            self._template_options(row),
            hashlib.blake2b(repr(sorted(read.items())).encode(), digest_size=16).digest() if read else b"",
            read,
            as_python(answer) if "ground_truth" in self.needs.fields else None,
            str(row.get(self.source) or ""),
            isinstance(turns, str),
        )

    def _with_the_reply(
        self, messages: Messages, fields: tuple[str, ...], reply: Any, row: Row
    ) -> tuple[Messages, tuple[str, ...]]:
        """Returns the conversation up to its last reply. A reply in a column of its own is text or more messages."""
        fields = ("{}",) * (len(messages) - len(fields)) + fields
        if messages[-1][0] == "assistant" and reply not in (None, "", messages[-1][1]) and self._is_named_a_reply():
            raise DgpoError(
                f"the prompt ends with a reply, and the column {self.answer} holds another; keep only one of them"
            )
        if messages[-1][0] != "assistant" and reply not in (None, ""):
            turns = _reply_turns(reply)
            messages, fields = (
                messages + tuple(map(read_message, turns)),
                fields + (other_fields(turns, self.padded) or ("{}",) * len(turns)),
            )
        end = max((n + 1 for n, (role, _) in enumerate(messages) if role == "assistant" and n), default=0)
        if not end:
            raise missing_column(row, "answer", "found no reply of the assistant to train on")
        self.remarks["have messages after the assistant's last reply, which are left out"] += end < len(messages)
        return messages[:end], fields[:end] if set(fields) != {"{}"} else ()

    def _is_named_a_reply(self) -> bool:
        """Returns whether the answer column is meant as SFT's reply. One named `answer` may be only for a reward."""
        return bool(self.settings.answer_column) or tidy(self.answer or "") in columns.REPLIES[0]

    def _accepted(self, answer: Any, options: Options) -> tuple[str, ...]:
        if type(answer) is str and len(answer) < 100 and not options.texts and answer[:1] != "[":
            return (_text_answer(answer, self.worked),)
        if isinstance(answer, str) and isinstance(listed := as_list(answer), list):
            answer = listed if self.settings.answer_list else answer
            self.remarks[
                "have an answer that is text but looks like a list; only with data.answer_list is it read as one"
            ] += not self.settings.answer_list
        if isinstance(answer, list) and self.settings.answer_list != "all" and not options.texts:
            answer = self._readable(answer)
        several = (
            self.choices.letters(options, answer) if options.texts else read_answers(answer, self.worked, self.dropped)
        )
        if several[1:] and not self.settings.answer_list:
            self.remarks[
                "have a list of answers, and any one of them is taken to be right; say so with data.answer_list=any, "
                "or demand them all with data.answer_list=all"
            ] += 1
        return tuple(several if self.settings.answer_list == "all" else dict.fromkeys(several))

    def _readable(self, answers: list[Any]) -> list[Any]:
        """Leaves out the entries that are no answer, such as an empty one, as long as another entry is one."""
        kept = []
        for one in answers:
            with suppress(DgpoError):
                if isinstance(one, list | dict) or read_answer(one, self.worked):
                    kept.append(one)
        if 0 < len(kept) < len(answers):
            self.remarks["have an empty or unreadable entry in their list of answers, which is left out"] += 1
        return kept or answers

    def _build_prompt(self, messages: Messages, options: Options, row: Row) -> Messages:
        """Adds the multiple-choice options, then the prompt template, then the system prompt."""
        settings, last = self.settings, last_question(messages)
        values = {name: self._text(row, name, options) for name in settings.template_columns}
        role, text = messages[last]
        if options.texts and not {"choices", *self.choices.columns} & values.keys() and not options.are_in(text):
            if is_chat_formatted(text):
                self.remarks["are in a chat format already, so their options are not added"] += 1
            else:
                messages = (*messages[:last], (role, f"{text}\n{options.listed()}"), *messages[last + 1 :])
        if template := settings.prompt_template:
            messages, why = (
                apply_template(messages, template, values) if values else _apply_template(messages, template)
            )
            self.remarks[f"{why}, so data.prompt_template is not applied to them"] += bool(why)
        if system := settings.system_prompt and fill(settings.system_prompt, values):
            if messages[0][0] != "system" and not is_chat_formatted(messages[0][1]):
                messages = (("system", system), *messages)
            elif system not in messages[0][1]:
                self.remarks["have their own system message or chat format, so data.system_prompt is not added"] += 1
        return messages

    def _text(self, row: Row, name: str, options: Options) -> str:
        if options.texts and name in ("choices", *self.choices.columns):
            return options.listed()
        if not _has(row, name):
            raise DgpoError(f"there is no column {name}, which data.template_columns lists")
        value = look_up(row, name, unpack)
        return (
            json.dumps(as_python(value), ensure_ascii=False, default=str)
            if isinstance(value, list | dict)
            else raw_answer(value)
        )

    def _template_options(self, row: Row) -> str:
        if not (row.get(self.tools) or row.get(self.options)):
            return ""
        tools, options = (
            structured(row.get(self.tools) or [], self.padded),
            structured(row.get(self.options) or {}, self.padded),
        )
        if not isinstance(tools, list) or not isinstance(options, dict) or not all(type(one) is dict for one in tools):
            self.remarks["have tools or chat_template_kwargs that are not JSON objects, and so are left out"] += 1
            return ""
        return json.dumps(options | ({"tools": tools} if tools else {}), default=str)

    def _reward_columns(self, row: Row) -> Row:
        named = {name: look_up(row, name, unpack) for name in self.needs.columns if _has(row, name)}
        named |= dict.fromkeys(self.needs.required - named.keys())
        whole = row.items() if self.needs.every_column else ()  # the index from pandas would make every row unique
        return as_python({key: value for key, value in whole if not key.startswith("__index_level_")} | named)

    def unused(self) -> list[str]:
        """Returns the columns that neither the model nor the reward is given."""
        return [] if self.needs.every_column else [name for name in self._unseen() if name not in self.needs.columns]

    def _unseen(self) -> list[str]:
        used = [self.prompt, self.answer, self.tools, self.options, self.source]
        used += self.choices.columns + self.settings.template_columns
        roots = {tidy(name.partition(".")[0]) for name in used if name} | {tidy(name) for name in used if name}
        return [name for name in self.seen if tidy(name) not in roots and not name.startswith("__index_level_")]

    def warnings(self) -> list[str]:
        found, unseen = [], self._unseen()
        if others := columns.left_out(unseen, self.prompt):
            setting = "system_prompt" if "system" in others[0].lower() else "prompt_template"
            text = f"{{{others[0]}}}" + (" {question}" if setting == "prompt_template" else "")
            found.append(
                f"the prompts are the column {self.prompt} alone, without {', '.join(others)}; to add it, set "
                f"data.template_columns={others[0]} and data.{setting}: '{text}'"
            )
        if not self.prompt and (names := [name for name in unseen if tidy(name) in columns.PROMPT_NAMES]):
            found.append(f"data.prompt_template has no {{question}}, so the model will not see the column {names[0]}")
        if names := columns.media(unseen):
            found.append(f"the model reads only text, and will not see the column {', '.join(names)}")
        templates = (self.settings.prompt_template or "") + (self.settings.system_prompt or "")
        if names := [name for name in unseen if f"{{{name}}}" in templates]:
            found.append(f"{{{names[0]}}} stays in the template as it is, since data.template_columns does not list it")
        if self.dropped:
            found.append(
                f"the answer is a struct, and the built-in reward drops its {', '.join(sorted(self.dropped))}. If that "
                "matters to what is right, it will reward wrong responses: write a reward.function, which gets it all"
            )
        if "data_source" in self.needs.columns and self.source not in self.seen:
            found.append("there is no column data_source, so reward.function gets an empty one")
        found += [f"{count} row(s) {remark}" for remark, count in self.remarks.items() if count]
        if self.choices.warning:
            found.append(self.choices.warning)
        return found


def _reply_turns(reply: Any) -> list[dict[str, Any]]:
    """Reads one message or several. Anything else is the reply's text, even if it is JSON."""
    with suppress(DgpoError):
        turns = read_turns([reply] if isinstance(reply, dict) else reply)
        if isinstance(turns, list) and any(role == "assistant" for role, _ in list(map(read_message, turns))):
            return turns
    text = (
        json.dumps(as_python(reply), ensure_ascii=False, default=str) if isinstance(reply, list | dict) else str(reply)
    )
    return [{"role": "assistant", "content": text}]


def _has(row: Mapping[str, Any], name: str) -> bool:
    return name in row or tidy(name) in map(tidy, row) or look_up(row, name, unpack) is not None


def _prompt_and_answer(row: Row, settings: DataConfig, needs: Needs) -> tuple[str | None, str | None]:
    graded = needs.built_in

    def same_prompt(first: Any, other: Any) -> bool:
        return read_messages(other)[-1][1].strip() in "".join(content for _, content in read_messages(first))

    def same_answer(first: Any, other: Any) -> bool:
        try:
            return first == other or (graded and read_answers(first, False, set()) == read_answers(other, False, set()))
        except DgpoError:
            return False

    prompt = None
    if "{question}" in TEMPLATES.get(settings.prompt_template or "dapo", settings.prompt_template or ""):
        prompt = choose(row, "prompt", settings.prompt_column, unpack, same_prompt)
        if prompt is None and not needs.first_message:
            raise missing_column(row, "prompt", "found no prompt")
    if needs.replies:
        return prompt, choose(row, "reply", settings.answer_column, unpack, lambda *_: True)
    return prompt, choose(row, "answer", settings.answer_column, unpack, same_answer)
