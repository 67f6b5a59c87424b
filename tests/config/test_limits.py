"""No text of a configuration takes unbounded time or memory, in a file, an extended file or an override."""

import pytest

from megatron_dgpo.config.loading import load_config
from megatron_dgpo.errors import DgpoError

MINIMAL = "output_dir: out\nmodel: {path: m}\ndata: {train: [d.jsonl]}\n"


def chain(link, count, first="[x]"):
    """A mapping in which each anchor refers to the one before it, in the way that `link` shows."""
    links = (f"k{n}: &a{n} " + link.replace("@", f"*a{n - 1}") for n in range(1, count))
    return "{" + ", ".join([f"k0: &a0 {first}", *links]) + "}"


TEXTS = {
    "nested aliases": (chain("[@, @, @, @, @, @, @, @, @]", 12), "each alias counts as a full copy"),
    "nested merges": (chain("{<<: [@, @, @, @, @, @, @, @, @]}", 12, "{x: 1}"), "each alias counts as a full copy"),
    "a long text, repeated": (chain("[@, @, @, @, @, @]", 4, "x" * 10_000), "1 MiB of text"),
    "a circular list": ("{a: &a [*a]}", "alias is circular"),
    "a circular merge": ("&a {b: {<<: *a}}", "alias is circular"),
    "deep brackets": ("{a: " + "[" * 2000 + "]" * 2000 + "}", "limit of 32 levels"),
    "deep through aliases": (chain("[@]", 40), "limit of 32 levels"),
    "large": ("{a: " + "x" * 2**20 + "}", "larger than its limit of 1 MiB"),
}


@pytest.mark.parametrize("place", ["file", "extended", "override"])
@pytest.mark.parametrize(("text", "message"), TEXTS.values(), ids=list(TEXTS))
def test_a_text_beyond_a_limit_is_one_short_error(tmp_path, place, text, message):
    setting = f"rollout: {{vllm: {{options: {text}}}}}"
    (tmp_path / "base.yaml").write_text(setting)
    (tmp_path / "c.yaml").write_text(MINIMAL + {"file": setting, "extended": "extends: base.yaml"}.get(place, ""))
    with pytest.raises(DgpoError, match=message) as error:
        load_config(tmp_path / "c.yaml", [f"rollout.vllm.options={text}"] if place == "override" else [])
    assert len(str(error.value)) < 500


def test_files_and_overrides_share_the_limits(tmp_path):
    (tmp_path / "0.yaml").write_text(MINIMAL)
    for n in range(1, 9):  # the last would read 9^8 files
        (tmp_path / f"{n}.yaml").write_text(f"extends: {[f'{n - 1}.yaml'] * 9}")
    with pytest.raises(DgpoError, match="more than 64 files"):
        load_config(tmp_path / "8.yaml")
    override = "rollout.vllm.options=" + chain("[@, @, @, @, @, @, @, @, @]", 5)
    assert len(load_config(tmp_path / "1.yaml", [override]).rollout.vllm.options["k4"]) == 9
    with pytest.raises(DgpoError, match="50,000 values"):
        load_config(tmp_path / "1.yaml", [override] * 4)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("a." * 5000 + "a=", "32 levels"),
        ("train={" + "a." * 500 + "a: 1}", "32 levels"),
        ("seed=0x" + "f" * 5000, "seed is"),
        ("seed=!!bool x", "cannot read a value"),
        ("seed=!!map x", "expected a mapping"),
    ],
    ids=range(5),
)
def test_odd_overrides(tmp_path, override, message):
    (tmp_path / "c.yaml").write_text(MINIMAL)
    with pytest.raises(DgpoError, match=message) as error:
        load_config(tmp_path / "c.yaml", [override])
    assert len(str(error.value)) < 500


def test_ordinary_aliases_and_merges_work(tmp_path):
    (tmp_path / "c.yaml").write_text(MINIMAL + "eval: &e {top_p: &p 0.5}\nrollout: {<<: *e, temperature: *p}")
    rollout = load_config(tmp_path / "c.yaml").rollout
    assert (rollout.top_p, rollout.temperature) == (0.5, 0.5)
