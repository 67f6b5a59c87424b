"""Does better-placed credit train a pretrained model better? Four methods on the task of word_problems.py.

    python benchmarks/pretrained_study.py [--output runs/pretrained-study] [--jobs 2]

The task was chosen so that GRPO learns it in part. The protocol was then fixed, before any other method had a result:

1. A run has 6 steps of 4 prompts x 8 responses, in fp32 through the real trainer. A seed decides the prompts and the
   sampling. GRPO has no KL penalty, so the methods differ only in their credit weights.
2. Every method tries the same three learning rates on the search seed, and takes the one with the best accuracy on 128
   validation problems. That run is audited, for its own rule's lift and for its cosine with GRPO.
3. The fourth method is the weighting whose lift has the highest lower bound in DGPO's audit. Its uniform share is 0.
4. Every method then runs on four fresh seeds. The measure is the final policy's accuracy on 128 held-out problems,
   with one sample each at temperature 1. Differences from GRPO are paired by seed.

Every finished run, evaluation and audit is kept, so the same command goes on after a stop.
"""

import argparse
import json
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import word_problems

import megatron_dgpo.runtime.setup  # noqa: F401
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.intervals import mean_and_margin
from megatron_dgpo.runtime.local import run_local

METHODS = {"GRPO": {"name": "grpo", "kl_coef": 0}, "DGPO": {}, "Top fifth by entropy": {"credit": "top_entropy"}}
WEIGHTINGS = ("rank", "proportional", "top_fifth")
STEPS, RATES, SEARCH_SEED, SEEDS = 6, (3e-6, 1e-5, 3e-5), 0, (10, 11, 12, 13)
AUDITED_PROMPTS = 48
PRELOAD = ["megatron_dgpo.training.trainer", "transformers.models.llama.modeling_llama"]


def _logged(work, log: Path, world) -> None:
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 1)
    work(world)
    print(f"this job took {time.process_time():.0f} s of processor time", flush=True)


def launch(work, folder: Path) -> None:
    if run_local(partial(_logged, work, folder.parent / f"{folder.name}.log"), 1, preload=PRELOAD):
        raise SystemExit(f"the job in {folder} failed")


class Study:
    def __init__(self, output: Path) -> None:
        self.output, self.methods = output, dict(METHODS)

    def config(self, folder: Path, seed: int, *overrides: str):
        settings = {
            "output_dir": folder,
            "seed": seed,
            "model": {"path": word_problems.MODEL, "dtype": "float32"},
            "data": {"train": [self.output / "train.jsonl"], "chat_template": False},
            "reward": {"function": f"{word_problems.__file__}:reward", "workers": 1},
            "rollout": {"group_size": 8, "max_response_tokens": 24, "stop": ["\n"], "max_sequences": 256},
            "train": {"steps": STEPS, "prompts_per_step": 4, "max_tokens_per_microbatch": 2048},
            "eval": {"samples": 1, "temperature": 1.0, "top_p": 1.0},
        }
        return make_config(settings, overrides)

    def train(self, method: str, rate: float, seed: int) -> Path:
        from megatron_dgpo.commands.start import run_job
        from megatron_dgpo.training.job import prepare_job

        folder = self.output / f"{method}-{rate:g}-{seed}".lower().replace(",", "").replace(" ", "-")
        if not (folder / "hf").exists():
            config = self.config(folder, seed, f"algorithm={json.dumps(self.methods[method])}", f"train.lr={rate}")
            launch(partial(run_job, prepare_job(config)), folder)
            shutil.rmtree(folder / "checkpoints")  # the export is enough from here on, and is a third of the size
        return folder

    def evaluate(self, model: str, folder: Path, seed: int, split: str = "heldout") -> float:
        from megatron_dgpo.training.evaluation.generations import read_scores
        from megatron_dgpo.training.evaluation.standalone import prepare_evaluation

        if not read_scores(folder):
            config = self.config(folder, seed, f"data.eval.{split}={self.output / split}.jsonl")
            launch(prepare_evaluation(config, None, model, folder), folder)
        return read_scores(folder)[split]["avg"]

    def audit(self, run: Path) -> dict:
        from megatron_dgpo.commands.audit.auditing import run_audit
        from megatron_dgpo.commands.audit.preparing import Options, prepare_audit
        from megatron_dgpo.commands.audit.target import find_target

        if not (result := run / f"audit/step-{STEPS:06}/audit.json").exists():
            prepared = prepare_audit(find_target(run, None, []), Options(prompts=AUDITED_PROMPTS), None)
            launch(partial(run_audit, prepared), run)
        return json.loads(result.read_text())

    def search(self, method: str) -> dict:
        """Returns the method's learning rate, with the audit of its run at that rate."""
        tried = {rate: self.accuracy(method, rate, SEARCH_SEED, "validation") for rate in RATES}
        print(method, *(f"{rate:g}: {accuracy:.1%}" for rate, accuracy in tried.items()), sep="  ", flush=True)
        rate = max(RATES, key=tried.__getitem__)
        return {"rate": rate, "audit": None if method == "GRPO" else self.audit(self.train(method, rate, SEARCH_SEED))}

    def add_the_best_weighting(self, audit: dict) -> str:
        best = max(WEIGHTINGS, key=lambda name: audit["rules"][name]["low"])
        method = f"DGPO, {best}"
        self.methods[method] = {"weighting": best}
        return method

    def accuracy(self, method: str, rate: float, seed: int, split: str = "heldout") -> float:
        run = self.train(method, rate, seed)
        return self.evaluate(str(run / "hf"), run / split, seed, split)


def interval(values: list[float], sign: str = "") -> str:
    mean, margin = mean_and_margin(values)
    return f"{100 * mean:{sign}.1f} ± {100 * margin:.1f}"


def table(results: dict[str, dict]) -> str:
    lines = ["| Method | Rate | Held-out accuracy | Difference from GRPO | Lift | Cosine with GRPO | `weight/std` |"]
    lines.append("|---" * 7 + "|")
    for name, one in results.items():
        cells = [name, f"{one['rate']:g}", interval(one["accuracies"]), "", "1", "1", "0"]
        if audit := one["audit"]:
            paired = [a - b for a, b in zip(one["accuracies"], results["GRPO"]["accuracies"], strict=True)]
            rule = audit["rules"]["run"]
            lift = "{lift:.3f} ({low:.3f} to {high:.3f})".format(**rule)
            cells[3:] = interval(paired, "+"), lift, f"{audit['gradient_cosine']:.5f}", f"{rule['weight_std']:.3f}"
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("runs/pretrained-study"))
    parser.add_argument("--jobs", type=int, default=2, help="runs at once")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    word_problems.write_problems(args.output)
    study = Study(args.output.resolve())
    # This runs alone, because it does the imports and the download.
    print(f"The model starts at {study.evaluate(word_problems.MODEL, study.output / 'start', SEARCH_SEED):.1%}.")
    with ThreadPoolExecutor(args.jobs) as pool:
        searches = {method: pool.submit(study.search, method) for method in METHODS}
        newest = study.add_the_best_weighting(searches["DGPO"].result()["audit"])
        searches[newest] = pool.submit(study.search, newest)
        results = {method: search.result() for method, search in searches.items()}
        fresh = [
            {name: pool.submit(study.accuracy, name, one["rate"], seed) for name, one in results.items()}
            for seed in SEEDS
        ]
        for name, one in results.items():
            one["accuracies"] = [runs[name].result() for runs in fresh]
    (args.output / "results.json").write_text(json.dumps(results))
    print(table(results))


if __name__ == "__main__":
    main()
