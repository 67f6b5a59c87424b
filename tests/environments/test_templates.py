"""The check of a chat template's tool calls, and a template that replaces the model's."""

import json
import shutil

import pytest
from environments.chatting import BARE_CALL, JSON_CALL, TEMPLATE, USERS, XML_CALL, chat_job
from support import ROOT
from transformers import AutoTokenizer

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.export import write_companions
from megatron_dgpo.training.evaluation.evaluator import sampling_identity
from megatron_dgpo.training.job import prepare_job

EXAMPLE = (ROOT / "examples/tools.jinja").read_text()
NO_CALLS = TEMPLATE.replace(JSON_CALL, "")


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    return chat_job(tmp_path_factory.mktemp("chat"))


@pytest.fixture
def job(settings, tmp_path):
    def prepare(template, *overrides):
        (path := tmp_path / "own.jinja").write_text(template)
        own = f"rollout.tools={USERS}:add", f"data.chat_template_path={path}", "model.max_positions=1024"
        return prepare_job(make_config(settings, [*own, *overrides]))

    return prepare


def writing(call):
    return TEMPLATE.replace(JSON_CALL, call)


@pytest.mark.parametrize(
    ("template", "form"),
    [
        (EXAMPLE, "json"),
        (writing(XML_CALL), "xml"),
        (writing(BARE_CALL), "bare"),
        (writing(BARE_CALL).replace("if add_generation_prompt", "if true"), "bare"),
        (writing(XML_CALL).replace("assistant\n{% endif", "assistant\n<think>\n{% endif"), "xml"),
        (
            writing("""{{ '<tool_call>{"name": "look_up", "arguments": ' + call.function.arguments }}}</tool_call>"""),
            "json",
        ),
    ],
    ids=range(6),
)
def test_the_form_is_the_one_that_parses_the_templates_own_call(job, template, form):
    found = job(template)
    assert found.source.chat.call_form == form and not any("warning" in note for note in found.notes)


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (writing("<tool_call>{{ call.function.name }}({{ call.function.arguments }})</tool_call>"), "parsed back"),
        (writing("<tool_call>{{ call.function }}</tool_call>"), "parsed back"),
        (writing(f"[CALL]{BARE_CALL}"), "parsed back"),
        (writing(XML_CALL.replace("{{ x }}", "{{ x | tojson }}")), "parsed back"),
        (writing("{{ raise_exception('no calls') }}"), r"cannot write a tool call \(no calls\)"),
        (
            NO_CALLS.replace("<tool_call>", "<tool_call><function=NAME></function></tool_call>"),
            "leaves out a message's",
        ),
        (NO_CALLS.replace("<tool_call>", ""), "leaves out a message's"),
        (TEMPLATE.replace("if tools", "if false"), "lists the tools"),
        ("\n{% if %}", "fails, line 2"),
        ("", "leaves out the user's message"),
    ],
    ids=range(10),
)
def test_a_template_that_fails_is_refused_with_the_remedy(job, template, message):
    with pytest.raises(DgpoError, match=rf"(?s)own\.jinja.*{message}.*data\.chat_template_path|{message}.*own\.jinja"):
        job(template)


def test_doubtful_templates_are_warned_of(job):
    notes = "\n".join(job(NO_CALLS.replace("im_start", "start_header_id")).notes)
    assert "their form cannot be checked" in notes and "<|start_header_id|>, which this tokenizer reads as" in notes


@pytest.mark.parametrize(
    "override", ["data.chat_template_path=absent", "data.chat_template=a.jinja", "data.chat_template=no"]
)
def test_a_misplaced_template_is_refused(job, override):
    with pytest.raises(DgpoError, match=r"data\.chat_template_path"):
        job(TEMPLATE, override)


def test_exports_and_identities_follow_the_replaced_template(job, settings, tmp_path):
    model = shutil.copytree(settings["model"]["path"], tmp_path / "model")
    earlier = json.loads((model / "tokenizer_config.json").read_text()) | {"chat_template": "EARLIER"}
    (model / "tokenizer_config.json").write_text(json.dumps(earlier))
    first, second = (job(text, f"model.path={model}") for text in (EXAMPLE, EXAMPLE.replace("Result", "Got")))
    (export := tmp_path / "export").mkdir()
    write_companions(first.policy, export, None)
    assert AutoTokenizer.from_pretrained(export).chat_template == EXAMPLE
    assert not any("EARLIER" in path.read_text() for path in export.iterdir())
    assert first.source.digests["content"] == second.source.digests["content"]  # only the later turns differ
    assert first.source.digests != second.source.digests
    assert len({sampling_identity(one.config, one.source, "model") for one in (first, second)}) == 2
