import re
from pathlib import Path

import pytest
from support import ROOT

from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import dump_config, known_keys, load_config
from megatron_dgpo.errors import DgpoError

MINIMAL = "output_dir: out\nmodel: {path: m}\ndata: {train: [d.jsonl]}\n"


def load(tmp_path, text=MINIMAL, *overrides, encoding="utf-8"):
    (tmp_path / "c.yaml").write_text(text, encoding=encoding)
    return load_config(tmp_path / "c.yaml", overrides)


def test_defaults_are_the_papers(tmp_path):
    algorithm = load(tmp_path).algorithm
    assert (algorithm.tau, algorithm.kappa, algorithm.spec.clip_low, algorithm.spec.clip_high) == (0.5, 1, 0.2, 0.2)


def test_overrides_are_typed_and_the_last_wins(tmp_path):
    overrides = ["train.lr=1", "train.lr=1e-5", "data.train=[a, b]", "data.eval.x=e=1", "output_dir=2031-01-01"]
    config = load(tmp_path, MINIMAL + "train:\n", *overrides)
    assert (config.train.lr, [one.path for one in config.data.train]) == (1e-5, [Path("a"), Path("b")])
    assert (config.data.eval["x"].path, config.output_dir) == (Path("e=1"), Path("2031-01-01"))


def test_a_mapping_changes_only_the_settings_that_it_names_and_zeros_do_not_mean_octal(tmp_path):
    train = load(tmp_path, MINIMAL + "train: {steps: 010}", "train={lr: 0.5}").train
    assert (train.steps, train.lr) == (10, 0.5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_byte_order_marks(tmp_path, encoding):
    assert load(tmp_path, encoding=encoding) == load(tmp_path)


@pytest.mark.parametrize("correction", ["algorithm.importance_cap=2", "algorithm.old_logprobs=engine"])
def test_top_p_with_a_correction_is_refused(tmp_path, correction):
    with pytest.raises(DgpoError, match="top_p below 1"):
        load(tmp_path, MINIMAL, "rollout.top_p=0.9", correction)


def test_overlap_turns_the_correction_on_unless_told_otherwise(tmp_path):
    def cap(*overrides):
        return load(tmp_path, MINIMAL, "rollout.engine=vllm_server", *overrides).algorithm.importance_cap

    stale = "rollout.max_staleness=1"
    assert (cap(), cap(stale), cap(stale, "algorithm.importance_cap=null")) == (None, 2, None)
    assert cap(stale, "algorithm.old_logprobs=engine") is None


def test_the_dump_loads_as_the_same_configuration(tmp_path):
    config = load(tmp_path, MINIMAL, "train.lr=1e-7", "data.eval.数=x.jsonl")
    assert load(tmp_path, dump_config(config)) == config


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("algorithm.tua=1", "unknown setting algorithm.tua; did you mean algorithm.tau?"),
        ("paralel.tensor=2", "did you mean parallel?"),
        ("lr=1", "did you mean train.lr?"),
        ("model={pth: x}", "did you mean model.path?"),
        ("algorithm.tau=0", "algorithm.tau is 0: input should be greater than 0"),
        ("train.lr=.nan", "train.lr is nan"),
        ("train.steps=true", "train.steps is True: must be a number"),
        ("model.dtype=float16", "'bfloat16' or 'float32'"),
        ("rollout.group_size=1", "rollout.group_size is 1"),
        ("train.prompts_per_update=3", "train.prompts_per_update (3) must divide train.prompts_per_step (8)"),
        ("rollout.engine=replay", "rollout.replay_path must name"),
        ("data.train=[]", "data.train must name"),
        ("rollout.max_staleness=1", "needs rollout.engine: vllm_server"),
        ("reward.overlong_buffer=2000", "cannot exceed"),
        ("rollout.server.urls=node7:8000", "must look like http://HOST:PORT"),
        ("algorithm={old_logprobs: engine, importance_cap: 2}", "nothing to correct"),
        ("algorithm={name: dapo, target_weight_std: 0.1}", "steers DGPO's weights"),
        ("algorithm={tau_final: 1, target_weight_std: 0.1}", "keep one"),
        ("algorithm.clip_dual=0.5", "above 1"),
        ("algorithm.credit=dgpo", "must be uniform, future_kl, divergence"),
        ("data.eval={../x: a.jsonl}", "names a file"),
        ("data.encoding=klingon", "must be a text encoding"),
        ("data.prompt_template=solve it", "holds {question} once"),
        ("stop=x", "unknown setting stop; did you mean rollout.stop?"),
        ("rollout.top_q=1", "did you mean rollout.top_p?"),
        ("rollout.step=1", "unknown setting rollout.step; did you mean train.steps?"),
        ("rollout.min_p=0.1", "unknown setting rollout.min_p; docs/configuration.md lists"),
        ("eval.max_tokens=4", "did you mean eval.max_response_tokens?"),
        ("eval.top=4", "did you mean eval.top_p?"),
        ("rollout.n=4", "did you mean rollout.group_size?"),
        ("train.learning_rate=1", "did you mean train.lr?"),
        ("data.train=[{path: a, wieght: 2}]", "did you mean data.train.0.weight?"),
        ("data.train=[{path: a, prompt_template: x}]", "data.train.0: data.prompt_template must be"),
        ("data.eval.x={path: a, weight: 2}", "data.eval.x has a weight"),
        ("data.train=[{path: a, reward: {overlong_buffer: 2}}]", "holds for the whole run"),
        ("data.train.1.weight=2", "data.train.1 does not exist"),
        ("algorithm.name=distill", "needs a teacher"),
        ("algorithm={name: sft, clip_high: 0.3}", "sft has no policy gradient"),
        ("algorithm.exact_divergence=hellinger", "needs algorithm.kl_estimator: exact"),
        ("checkpoint.keep_best=eval/x/loss", "give avg, cons, pass and reward"),
        ("parallel=2", "parallel is a section"),
        ("train.lr", "dotted.key=value"),
        ("data.train=[a", "the override data.train"),
    ],
)
def test_bad_settings(tmp_path, override, message):
    with pytest.raises(DgpoError, match=re.escape(message)):
        load(tmp_path, MINIMAL, override)


def test_all_unknown_settings_are_reported_at_once(tmp_path):
    with pytest.raises(DgpoError) as error:
        load(tmp_path, MINIMAL + "beta: 0.1", "actor_rollout_ref.actor={ppo_mini_batch_size: 8, optim: {lr: 1}}")
    assert re.findall(r"setting (\S+); did you mean (\S+)", str(error.value)) == [
        ("beta", "algorithm.kl_coef?"),
        ("actor_rollout_ref.actor.ppo_mini_batch_size", "train.prompts_per_update?"),
        ("actor_rollout_ref.actor.optim.lr", "train.lr?"),
    ]
    assert "dgpo from-verl" in str(error.value)


def test_the_later_of_steps_and_epochs_wins_and_a_source_is_saved_as_it_was_given(tmp_path):
    sources = (
        "data.train=[a, {path: b, reward: 'r.py:f'}]",
        "data.train.0.weight=2",
        "data.eval.x=c",
        "data.eval.x.limit=3",
    )
    config = load(tmp_path, MINIMAL + "train: {steps: 7}", "train.epochs=2", *sources)
    assert config.model_dump(mode="json")["data"]["train"] == [
        {"path": "a", "weight": 2},
        {"path": "b", "reward": {"function": "r.py:f"}},
    ]
    assert load(tmp_path, dump_config(config)).data.eval["x"].limit == 3 and config.train.epochs == 2
    strict = load(tmp_path, dump_config(config), "data.train.1.reward=r.py:g", "data.train.1.reward.strict=true")
    assert strict.data.train[1].reward.function == "r.py:g"
    assert load(tmp_path, dump_config(config), "train.steps=3").train.epochs is None
    with pytest.raises(DgpoError, match="keep one"):
        load(tmp_path, MINIMAL + "train: {steps: 7, epochs: 2}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must hold"),
        ("output_dir: x", "model.path is required"),
        (MINIMAL + "model: {path: n}", "line 4: model is set twice"),
        (MINIMAL + "\tseed: 1", "line 4"),
        (MINIMAL + "seed: !!python/name:os.getcwd ''", "line 4"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(DgpoError, match=message):
        load(tmp_path, text)


def test_a_file_extends_others(tmp_path):
    (tmp_path / "bases").mkdir()
    (tmp_path / "bases/first.yaml").write_text(MINIMAL + "train: {steps: 7, lr: 0.5}\nrollout: {vllm: {tensor: 2}}")
    (tmp_path / "bases/second.yaml").write_text("extends: first.yaml\ntrain: {lr: 0.25}\nseed: 3")
    config = load(tmp_path, "extends: [bases/second.yaml]\nseed: 4\ntrain:\nrollout: {vllm: {memory_fraction: 0.5}}")
    assert (config.train.steps, config.train.lr, config.seed, config.rollout.vllm.tensor) == (7, 0.25, 4, 2)
    (tmp_path / "bases/first.yaml").write_text("extends: second.yaml")
    with pytest.raises(DgpoError, match="extends itself"):
        load(tmp_path, "extends: bases/second.yaml")


def test_a_saved_configuration_with_another_name_takes_that_presets_parts(tmp_path):
    saved = dump_config(load(tmp_path, MINIMAL, "algorithm.clip_low=0.1"))
    spec = load(tmp_path, saved, "algorithm.name=dapo").algorithm.spec
    assert (spec.credit, spec.aggregation, spec.clip_low, spec.clip_high) == ("uniform", "token_mean", 0.1, 0.28)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/**/*.yaml")), ids=lambda path: str(path.relative_to(ROOT)))
def test_every_example_loads(path):
    assert load_config(path).train.steps > 0


def test_the_manual_lists_exactly_the_settings():
    keys = set(known_keys())
    settings = keys - {key.rpartition(".")[0] for key in keys if "." in key}
    assert set(re.findall(r"^\| `([\w.]+)`", (ROOT / "docs/configuration.md").read_text(), re.MULTILINE)) == settings


def test_the_command_prints_the_resolved_settings_or_some_of_them(tmp_path, capsys):
    config = load(tmp_path, MINIMAL, "train.lr=2e-6")
    command = ["config", str(tmp_path / "c.yaml"), "train.lr=2e-6"]
    assert main(command) == 0 and load(tmp_path, capsys.readouterr().out) == config
    keys = ["train.lr", "output_dir", "data.train", "parallel.data", "data.eval.x", "data.prompt_template"]
    late = ["output_dir=a b", "data.eval.x=y", r'data.prompt_template="{question}\nGo"']
    assert main([*command, *(f"--get={key}" for key in keys), *late]) == 0
    assert capsys.readouterr().out.splitlines() == ["2e-06", "a b", '["d.jsonl"]', "null", "y", r'"{question}\nGo"']
    assert main([*command, "--get=output_dir", "--get=train.step"]) == 1
    assert capsys.readouterr() == ("", "error: unknown setting train.step; did you mean train.steps?\n")
