"""Times the steps of our trainer and of TRL's GRPO with a reference. Each runs in a new process, on one device.

Neither evaluates, logs or saves. TRL has beta 0.001, fused Adam and no recompute. Like ours, its main parameters are
fp32, and it multiplies in `device.DTYPE`.
"""

import multiprocessing
import os
import pickle
import statistics
import tempfile
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from device import CUDA, DTYPE, clock, peak_bytes, reset_peak

import megatron_dgpo.runtime.setup  # noqa: F401
from megatron_dgpo.config.schema import Config
from megatron_dgpo.runtime.jsonl import read_jsonl
from megatron_dgpo.runtime.local import run_local
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.job import Job, prepare_job

Reward = Callable[[str, str, str], float]
NOISE = f"{__file__}:noise"


def noise(prompt: str, response: str, answer: str) -> float:
    """This reward leaves every group with an advantage, so that we skip none. TRL's KL penalty skips none anyway."""
    return zlib.crc32(f"{time.perf_counter_ns()}".encode()) / 2**32


@dataclass
class Run:
    steps: list[dict[str, float]] = field(default_factory=list)
    """These are each step's metrics, under our names. TRL's have only the times, the length and the accuracy."""
    peak_bytes: int = 0
    """This is the peak of a GPU's tensors, or of the process beyond its imports."""
    device_bytes: int = 0
    """For our trainer on a GPU, this also counts what torch's allocator, CUDA and NCCL hold."""

    def column(self, key: str) -> list[float]:
        return [step[key] for step in self.steps]


def ours(config: Config) -> Run:
    job = prepare_job(config)
    with tempfile.TemporaryDirectory() as folder:
        if run_local(partial(_our_steps, job, Path(folder, "run")), 1):
            raise SystemExit(1)
        return pickle.loads(Path(folder, "run").read_bytes())


def _our_steps(job: Job, result: Path, world: World) -> None:
    import transformers.models.llama.modeling_llama  # noqa: F401

    from megatron_dgpo.models.mcore.models import load_models
    from megatron_dgpo.models.mcore.process_groups import init_process_groups
    from megatron_dgpo.training import trainer
    from megatron_dgpo.training.monitoring.run_log import RunLog
    from megatron_dgpo.training.recompute import choose_recompute
    from megatron_dgpo.training.sources import open_sources

    trainer.reset_peak_memory = lambda device: None  # the peak must cover generation too
    imports, run, steps = reset_peak(), Run(), job.config.train.steps
    # The last step of a run, and every tenth, would record its tokens for the report.
    job = replace(job, config=job.config.changed(train={"steps": steps + 1}, report={"every": steps + 1}))
    with init_process_groups(job.config.parallel, world.device, 0) as groups:
        models = load_models(job.policy, job.reference, choose_recompute(job, world, print), groups)
        with open_sources(job, models, world, print) as sources:
            run_log = RunLog(job, world)
            run_log.active = False  # it writes nothing, and prints no warning about the noise
            stepper = trainer.Trainer(job, world, models, sources, run_log)
            for step in range(1, steps + 1):
                run.steps.append(stepper.step(step))
                models.version = step
                print(f"our step {step} took {run.steps[-1]['time/step']:.3g} s", flush=True)
    run.peak_bytes = peak_bytes() - imports
    if CUDA:
        free, total = torch.cuda.mem_get_info()
        run.device_bytes = total - free - torch.cuda.memory_reserved() + torch.cuda.max_memory_reserved()
    result.write_bytes(pickle.dumps(run))


def trl(config: Config, reward: Reward, micro_batch: int) -> Run:
    """Takes the model, the batch, the lengths, the optimizer, any adapter and any recording from our configuration.

    `micro_batch` counts responses.
    """
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_trl_steps, config, reward, micro_batch).result()


def _trl_steps(config: Config, reward: Reward, micro_batch: int) -> Run:
    os.environ["TRL_EXPERIMENTAL_SILENCE"] = "1"
    import transformers.models.llama.modeling_llama  # noqa: F401
    from datasets import Dataset
    from peft import LoraConfig
    from transformers import PrinterCallback, TrainerCallback
    from trl import GRPOConfig, GRPOTrainer

    run, imports, rollout, train = Run(), reset_peak(), config.rollout, config.train
    recording = [line.row() for line in read_jsonl(rollout.replay_path)] if rollout.replay_path else []

    def replay(*_: Any) -> dict[str, Any]:
        rows = [row for row in recording if row["step"] == len(run.steps)]
        prompts, responses = ([row[key] for row in rows] for key in ("prompt_ids", "response_ids"))
        return {"prompt_ids": prompts, "completion_ids": responses, "logprobs": None}

    def score(
        prompts: list[Any], completions: list[Any], completion_ids: list[list[int]], answer: list[Any], **_: Any
    ) -> list[float]:
        texts = [one if isinstance(one, str) else one[0]["content"] for one in completions]
        questions = [one if isinstance(one, str) else one[-1]["content"] for one in prompts]
        rewards = list(map(reward, questions, texts, map(str, answer)))
        run.steps[-1]["reward/accuracy"] = statistics.mean(one > 0 for one in rewards)
        run.steps[-1]["response/length_mean"] = statistics.mean(map(len, completion_ids))
        return rewards

    class Timed(GRPOTrainer):
        def _generate(self, *args: Any, **options: Any) -> Any:
            torch.backends.cuda.enable_cudnn_sdp(False)  # it would make a new plan for every sequence length
            start = clock()
            result = super()._generate(*args, **options)
            torch.backends.cuda.enable_cudnn_sdp(True)
            run.steps[-1]["time/rollout"] = clock() - start
            return result

    class Clock(TrainerCallback):
        def on_step_begin(self, *_: Any, **__: Any) -> None:
            run.steps.append({})
            self.start = clock()

        def on_step_end(self, *_: Any, **__: Any) -> None:
            run.steps[-1]["time/step"] = clock() - self.start
            print(f"TRL's step {len(run.steps)} took {run.steps[-1]['time/step']:.3g} s", flush=True)

    settings = GRPOConfig(
        str(config.output_dir),
        beta=0.001,
        max_steps=train.steps,
        num_generations=rollout.group_size,
        max_completion_length=rollout.max_response_tokens,
        per_device_train_batch_size=micro_batch,
        gradient_accumulation_steps=train.prompts_per_step * rollout.group_size // micro_batch,
        learning_rate=train.lr,
        lr_scheduler_type="constant",
        weight_decay=train.weight_decay,
        use_cpu=not CUDA,
        bf16=torch.bfloat16 == DTYPE,
        gradient_checkpointing=False,
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    if recording:
        problems = [{"prompt": "", "answer": ""}] * train.prompts_per_step * train.steps
    else:
        problems = [line.row() for line in read_jsonl(Path(config.data.train[0].path))]
    rank = config.lora.rank
    trainer = Timed(
        config.model.path,
        score,
        settings,
        Dataset.from_list(problems),
        callbacks=[Clock()],
        peft_config=LoraConfig(r=rank, lora_alpha=rank, target_modules="all-linear") if rank else None,
        rollout_func=replay if recording else None,
    )
    trainer.remove_callback(PrinterCallback)
    trainer.train()
    run.peak_bytes = peak_bytes() - imports
    return run
