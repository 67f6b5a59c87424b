import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from support import ROOT
from support.checkpoints import read_tensors
from support.needs import missing
from support.oracle import relative_error
from support.runs import train
from support.scenario import random_rollouts, replay_settings

from megatron_dgpo.cli import main
from megatron_dgpo.commands.from_verl import arguments as verl_arguments
from megatron_dgpo.commands.from_verl.convert import convert
from megatron_dgpo.config.loading import load_config, read_settings
from megatron_dgpo.errors import DgpoError

PEERS, A = ROOT / ".venv-rewards", "actor_rollout_ref."
GRPO = ["algorithm.adv_estimator=grpo", f"{A}model.path=m", f"{A}rollout.n=3"]


def converted(folder, *words):
    assert main(["from-verl", "--output", str(folder / "c.yaml"), *words]) == 0
    return load_config(folder / "c.yaml")


def test_verls_defaults_are_written_out(tmp_path):
    config = converted(tmp_path, *GRPO, f"{A}actor.clip_ratio=0.3", f"{A}actor.kl_loss_coef=0.5")
    spec, train = config.algorithm.spec, config.train
    assert (spec.aggregation, spec.clip_dual, spec.clip_high, spec.kl_coef) == ("token_mean", 3, 0.2, 0)
    assert (train.weight_decay, train.decay_norms_and_biases, train.epochs, train.prompts_per_update) == (
        0.01,
        True,
        30,
        256,
    )
    assert (config.eval.temperature, config.eval.samples, config.rollout.max_response_tokens) == (0, 1, 512)
    assert f"#     {A}actor.kl_loss_coef\n" in (tmp_path / "c.yaml").read_text()


def test_a_megatron_job_with_dapos_parts_accounts_for_every_key(tmp_path, capsys):
    words = [
        *GRPO,
        "data.train_files=['a b.parquet', 'c.parquet']",
        "data.val_files=[x/test.parquet,y/test.parquet]",
        "data.max_response_length=20000",
        "+data.apply_chat_template_kwargs={enable_thinking:False}",
        f"{A}actor.megatron.tensor_model_parallel_size=4",
        f"{A}ref.megatron.tensor_model_parallel_size=4",
        f"{A}actor.megatron.param_offload=True",
        f"{A}actor.optim.lr=2e-6",
        "reward_model.reward_manager=dapo",
        "+reward_model.reward_kwargs.overlong_buffer_cfg.enable=True",
        "+reward_model.reward_kwargs.overlong_buffer_cfg.len=4096",
        "++reward_model.reward_kwargs.max_resp_len=${data.max_response_length}",
        "custom_reward_function.path=r.py",
        "+custom_reward_function.reward_kwargs.strict=True",
        "algorithm.filter_groups.enable=True",
        "algorithm.filter_groups.metric=acc",
        "trainer.nnodes=2",
        "trainer.logger=console",
    ]
    config = converted(tmp_path, "--config-path=config", "--config-name=ppo_megatron_trainer.yaml", *words)
    assert (config.parallel.tensor, config.parallel.data, config.train.lr, config.reward.overlong_buffer) == (
        4,
        4,
        2e-6,
        4096,
    )
    assert list(config.data.eval) == ["x", "y"] and config.data.chat_template_options == {"enable_thinking": False}
    assert config.reward.functions[0].options == {"strict": True} and config.reward.correctness == ["compute_score"]
    assert config.train.max_tokens_per_microbatch >= 20512 and not config.train.decay_norms_and_biases
    report = capsys.readouterr().out
    assert all(word.lstrip("+").partition("=")[0] in report for word in words)


def test_all_that_would_change_the_result_is_refused_at_once(tmp_path, capsys):
    words = [
        "algorithm.use_kl_in_reward=True",
        f"{A}actor.policy_loss.loss_mode=kl_cov",
        "data.truncation=left",
        "my.key=1",
    ]
    assert main(["from-verl", "--output", str(tmp_path / "c.yaml"), *GRPO, *words]) == 1
    error = capsys.readouterr().err
    assert all(word.partition("=")[0] in error for word in words) and not (tmp_path / "c.yaml").exists()


def test_lora_follows_the_engine_and_must_match_the_critics(tmp_path, capsys):
    megatron = [*GRPO, "model_engine=megatron", f"{A}model.lora.rank=8", f"{A}model.lora.target_modules=[linear_fc1]"]
    lora = converted(tmp_path, *megatron, f"{A}model.lora.type=canonical_lora").lora
    assert (lora.rank, lora.alpha, lora.targets) == (8, 32, ["gate_proj", "up_proj"])
    ppo = [*GRPO[1:], f"{A}model.lora_rank=8"]
    assert main(["from-verl", *megatron]) == main(["from-verl", *ppo]) == 1
    error = capsys.readouterr().err
    assert "model.lora.type" in error and "critic.model.lora_rank" in error
    assert main(["from-verl", *ppo, "critic.model.lora_rank=8"]) == 0


@pytest.fixture
def verl():
    if not (PEERS / "installed").exists():
        missing("verl is not installed; `make test-heavy` installs it")
    return PEERS / "verl"


@pytest.mark.heavy
@pytest.mark.parametrize(("name", "estimator"), [("ppo_trainer", "gae"), ("ppo_megatron_trainer", "grpo")])
def test_giving_any_default_of_verls_own_file_changes_nothing(verl, name, estimator):
    """So each default that the converter assumes is verl's. A key that it does not know is refused, and is skipped."""
    defaults = yaml.safe_load((verl / f"trainer/config/_generated_{name}.yaml").read_text())
    base = [f"algorithm.adv_estimator={estimator}", *GRPO[1:], "critic.model.path=c", f"{A}actor.use_kl_loss=True"]
    flat = {key: x for one in defaults.items() for key, x in verl_arguments._flattened(*one)}
    words = [f"{key}={x}" for key, x in flat.items() if x is not None and "${" not in str(x) and x != "???"]
    with pytest.raises(DgpoError) as error:
        convert([*words, *base], name)
    refused = {line.strip().partition("=")[0] for line in str(error.value).splitlines()[1:]}
    assert not [
        line for line in str(error.value).splitlines()[1:] if "no known equivalent" not in line and "_key=" not in line
    ]
    known = [word for word in words if word.partition("=")[0] not in refused]
    assert len(known) > 200
    given, assumed = (yaml.safe_load(convert([*own, *base], name)[0]) for own in (known, []))
    assert given["reward"].pop("workers") == 8 and given["parallel"].pop("sequence", True)
    assert given == assumed


@pytest.mark.heavy
def test_a_ported_jobs_step_changes_the_weights_as_verls_loss_functions_do(verl, tmp_path):
    replay = replay_settings(tmp_path, random_rollouts())
    reference = tmp_path / "reference"
    actor = "use_kl_loss=True kl_loss_coef=0.05 entropy_coeff=0.02 ppo_mini_batch_size=2 ppo_epochs=2 optim.lr=3e-3"
    words = [f"{A}model.path={tmp_path}/policy", f"+{A}ref.model.path={reference}", f"{A}rollout.temperature=0.7"]
    words += [
        "data.train_batch_size=4",
        "trainer.total_training_steps=1",
        "trainer.n_gpus_per_node=2",
        "trainer.logger=console",
    ]
    converted(tmp_path, *GRPO, *words, *(f"{A}actor.{word}" for word in actor.split()))
    ours = f"rollout={{engine: replay, replay_path: {replay['rollout']['replay_path']}}}", f"output_dir={tmp_path}/run"
    assert train(read_settings(tmp_path / "c.yaml"), *ours, "model.dtype=float32") == 0

    paths = tmp_path / "policy", reference, tmp_path / "rollouts.jsonl", tmp_path / "verl.pt"
    command = [sys.executable, Path(__file__).with_name("verl_step.py"), *paths]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(PEERS)})
    before, after, theirs = read_tensors(tmp_path / "policy"), read_tensors(tmp_path / "run/hf"), torch.load(paths[-1])
    errors = {name: relative_error(after[name] - x, theirs[name].detach() - x) for name, x in before.items()}
    print(sorted(errors.items(), key=lambda one: -one[1])[:3])
    assert max(errors.values()) < 1e-3
