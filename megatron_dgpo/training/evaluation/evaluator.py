"""Generates the responses that an evaluation's folder lacks, and scores them all. Every rank must call each method."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.data.task import Task
from megatron_dgpo.environments.loading import reads_rows
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.inputs import Needs
from megatron_dgpo.rewards.scoring import Scorers
from megatron_dgpo.rollout.agent_loop import AgentLoop
from megatron_dgpo.rollout.engines.interface import Completion, Request
from megatron_dgpo.rollout.engines.manager import Generate, Workload
from megatron_dgpo.rollout.fixed import FixedRequests
from megatron_dgpo.rollout.requests import EVALUATION, make_requests
from megatron_dgpo.rollout.weight_sync import WeightSync
from megatron_dgpo.runtime.stopping import Stopped
from megatron_dgpo.runtime.world import World
from megatron_dgpo.runtime.writing import writing
from megatron_dgpo.training.evaluation import generations
from megatron_dgpo.training.evaluation.generations import ResponseKey, Row
from megatron_dgpo.training.evaluation.grading import (
    RESPONSE_FIELDS,
    ScoringFailed,
    grade,
    problem_fields,
    without_problem_fields,
)


def sampling_identity(config: Config, task: Task, model: str) -> str:
    """Returns a digest of the model and of every setting that affects how a response is sampled."""
    rollout, calls = config.rollout, config.rollout.calls
    sampling = config.eval.temperature, config.eval.top_p, config.eval_response_tokens, task.stop_ids
    quantised = [rollout.quantization] if rollout.quantization else []  # released digests stay as they were
    engine = rollout.engine, sorted(rollout.vllm.options.items()), config.model.dtype, *quantised
    limits = rollout.max_turns, calls.per_turn, calls.max_characters, calls.timeout_seconds
    turns = [rollout.tools, rollout.environment, limits, task.tool_code] if task.chat else []
    # These are left out unless they are set, so that the generations that earlier releases saved still match.
    optional = {"stop": rollout.stop, "turn": rollout.max_turn_tokens, "template": task.tokenizer.own_template}
    optional |= {"top_k": config.eval.top_k}
    newer = [(name, value) for name, value in optional.items() if value]
    return hashlib.sha256(repr((model, engine, config.seed, sampling, *turns, *newer)).encode()).hexdigest()[:8]


class Evaluator:
    def __init__(self, config: Config, task: Task, folder: Path, world: World) -> None:
        self.config, self.task, self.folder, self.world = config, task, folder, world
        self.requests = {
            (name, number, sample): request
            for name, prompts in task.benchmarks.items()
            for number, prompt in enumerate(prompts)
            for sample, request in enumerate(
                make_requests(config, (EVALUATION, number), prompt, config.eval.samples, config.eval)
            )
        }
        self.rows: dict[ResponseKey, Row] = {}  # on rank 0
        self.missing: list[ResponseKey] = []
        self.identity = ""
        self.reads_rows = reads_rows(config.rollout)

    def find_missing(self, model: str, set_aside: Callable[[list[Path]], None] | None = None) -> int:
        """Keeps the saved responses that are still valid, rewrites their files, and returns how many are missing.

        `model` identifies the weights. Files made with other weights, prompts or sampling settings are passed to
        `set_aside`. If `set_aside` is None, such files raise an error.
        """
        self.identity = sampling_identity(self.config, self.task, model)
        if self.world.rank == 0:
            with writing(self.folder):
                self.folder.mkdir(parents=True, exist_ok=True)
            saved = generations.read_generations(self.folder)
            others = {key for key, row in saved.items() if not str(row.get("origin")).startswith(self._origin(key))}
            if others and not set_aside:
                raise DgpoError(
                    f"{self.folder} holds generations for {min(others)[0]} from another model, other prompts or other "
                    "sampling settings; give --output a new folder"
                )
            changed = {key[0] for key in others}
            # A response is generated again if its environment failed, or a new reward needs a field that it lacks.
            self.rows = {
                key: row
                for key, row in saved.items()
                if key[0] not in changed
                and self._needs(key).fields & RESPONSE_FIELDS <= row.keys()
                and not row.get("episode", {}).get("failure")
            }
            unfinished = changed | {key[0] for key in self.requests if key not in self.rows}
            finished = {
                name: one for name, one in generations.read_scores(self.folder).items() if name not in unfinished
            }
            files = [path for name in sorted(changed) if (path := self.folder / f"{name}.jsonl").exists()]
            if set_aside and files:
                set_aside(files)
            generations.write_json(self.folder / generations.SCORES, finished)
            generations.write_generations(self.folder, self.rows)
        self.missing = self.world.broadcast([key for key in self.requests if key not in self.rows])
        return len(self.missing)

    def generate(self, weight_sync: WeightSync, agent_loop: AgentLoop, stay_awake: bool = False) -> None:
        """Generates the missing responses, and saves each one as soon as it exists."""

        def keep(index: int, done: Completion) -> None:
            key = self.missing[index]
            case = self.task.reward_input(self._prompt(key), done.response_ids, done.truncated, done.mask)
            case = case.decoded(self._needs(key))
            row = self._problem_fields(key) | {"response": case.response}
            if case.tagged_response:
                row["tagged_response"] = case.tagged_response
            row |= {"tokens": len(done.response_ids), "truncated": done.truncated}
            row |= {name: getattr(case, name) for name in self._needs(key).fields & RESPONSE_FIELDS}
            if done.episode:
                row["episode"] = done.episode._asdict()
            self.rows[key] = row
            generations.append_part(self.folder, row)

        async def rollout(index: int, request: Request, generate: Generate) -> Completion:
            return await agent_loop.run(self._prompt(self.missing[index]), request, generate, reward=None)

        source = FixedRequests([self.requests[key] for key in self.missing], keep)
        with weight_sync.serving(stay_awake):
            weight_sync.engine.manager(Workload(source, rollout)).run()

    def score(self, scorers: Scorers | None, step: int = 0) -> dict[str, dict[str, float]]:
        """Grades against the data's current answers, saves the results, and returns the scores on rank 0.

        If the reward fails too often, every rank raises `ScoringFailed`.
        """
        scores, failure = {}, None
        if self.world.rank == 0:
            assert scorers is not None
            if self.missing:
                generations.write_generations(self.folder, self.rows)
            for key in self.requests:
                self.rows[key] = row = without_problem_fields(self.rows[key]) | self._problem_fields(key)
                if "episode" in row:
                    row["thinking"] = row["episode"]["thinking"]
            try:
                scores = grade(
                    (self.rows[key] for key in self.requests), scorers.of_benchmark, (step, self.config.train.steps)
                )
                generations.write_generations(self.folder, self.rows)
                generations.write_json(self.folder / generations.SCORES, generations.read_scores(self.folder) | scores)
            except (Stopped, ScoringFailed) as error:  # every rank raises it below
                failure = str(error)
        self.world.check_stop()
        if failure := self.world.broadcast(failure):
            raise ScoringFailed(f"{failure}. The same command scores the responses saved in {self.folder} again")
        return scores

    def _problem_fields(self, key: ResponseKey) -> Row:
        case = self.task.reward_input(self._prompt(key), np.empty(0, np.int32), False)
        where = dict(zip(("benchmark", "problem", "sample"), key, strict=True))
        return where | {"origin": self._origin(key)} | problem_fields(case, self._needs(key))

    def _needs(self, key: ResponseKey) -> Needs:
        return self.task.needs.get(f"data.eval.{key[0]}", Needs())

    def _prompt(self, key: ResponseKey) -> Prompt:
        return self.task.benchmarks[key[0]][key[1]]

    def _origin(self, key: ResponseKey) -> str:
        if key not in self.requests:  # saved by an evaluation that asked for more
            return self.identity
        row = self._prompt(key).problem.variant if self.reads_rows else b""
        return f"{self.identity}-{hashlib.sha256(self.requests[key].prompt_ids.tobytes() + row).hexdigest()[:8]}"
