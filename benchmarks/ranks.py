"""What grows with the ranks: a profile of every rank of a tiny job at TP4 x PP2, at start-up and in a step.

    python benchmarks/ranks.py [--ranks 16 64 128]

Every rank has one response a step, so a figure that stays level grows linearly over the whole job. Start-up runs from
the joined ranks to the first step, and the step is the second. Times are the processor's, in milliseconds for the mean
rank, under cProfile. "Ours" is the main thread's time in this package's functions, with the built-in ones that they
call, as for pickling, and all the time of rank 0's event loop. "Other threads" are mostly gloo's, which poll.
"""

import argparse
import cProfile
import json
import tempfile
import threading
import time
from collections import Counter
from functools import partial
from pathlib import Path

from small_job import write_job

import megatron_dgpo.runtime.setup  # noqa: F401
from megatron_dgpo.config.loading import load_config
from megatron_dgpo.runtime.local import run_local
from megatron_dgpo.runtime.stalls import Timeouts
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.job import Job, prepare_job

JOB = "rollout.max_response_tokens=8", "train.steps=2", "parallel={tensor: 4, pipeline: 2}"
PRELOAD = "megatron_dgpo.training.trainer", "megatron_dgpo.rollout.engines.transformers_engine"
PHASES = "start-up", "step"


def event_loop_seconds() -> float:
    threads = (one for one in threading.enumerate() if one.name == "rollouts")
    return sum(time.clock_gettime(time.pthread_getcpuclockid(one.ident)) for one in threads)


class Phase:
    def __init__(self) -> None:
        self.profile, self.began = cProfile.Profile(time.thread_time), (time.thread_time(), time.process_time())
        self.loop_began = event_loop_seconds()
        self.profile.enable()

    def end(self) -> dict:
        self.profile.disable()
        main, ours = time.thread_time() - self.began[0], Counter[str]()
        loop = event_loop_seconds() - self.loop_began
        others = time.process_time() - self.began[1] - main - loop
        for entry in self.profile.getstats():
            if (file := getattr(entry.code, "co_filename", "").rpartition("/megatron_dgpo/"))[1]:
                built_in = sum(call.inlinetime for call in entry.calls or () if isinstance(call.code, str))
                ours[f"{file[2]} {entry.code.co_qualname}"] += entry.inlinetime + built_in
        libraries, ours["the event loop's thread"] = main - ours.total(), loop
        return {"ours": ours, "libraries": libraries, "other threads": others}


def profile_rank(job: Job, world: World) -> None:
    from megatron_dgpo.training import trainer

    def step(self: trainer.Trainer, number: int, real=trainer.Trainer.step) -> dict[str, float]:
        if number == 1:
            found.append(start_up.end())
            return real(self, number)
        phase, metrics = Phase(), real(self, number)
        (job.config.output_dir / f"profile-{world.rank}").write_text(json.dumps([*found, phase.end()]))
        return metrics

    trainer.Trainer.step, found, start_up = step, list[dict](), Phase()
    trainer.train(job, world)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 64, 128])
    counts, rows, functions = parser.parse_args().ranks, [], {}
    with tempfile.TemporaryDirectory() as name:
        reward = "import zlib\ndef score(p, response, a): return zlib.crc32(response.encode())"
        config = write_job(Path(name), reward, hidden_size=64, intermediate_size=96, num_key_value_heads=4)
        for ranks in counts:
            sizes = f"parallel.data={ranks // 8}", f"train.prompts_per_step={ranks // 4}"
            job = prepare_job(load_config(config, [f"output_dir={name}/{ranks}", *JOB, *sizes]))
            preload = *PRELOAD, "transformers.models.qwen2.modeling_qwen2"
            assert run_local(partial(profile_rank, job), ranks, Timeouts(), preload) == 0
            profiles = [json.loads(Path(name, f"{ranks}/profile-{rank}").read_text()) for rank in range(ranks)]
            for phase, each in zip(PHASES, zip(*profiles, strict=True), strict=True):
                ours = sum((Counter(one["ours"]) for one in each), Counter())
                functions[f"{phase}, for the mean rank", ranks] = Counter({key: x / ranks for key, x in ours.items()})
                functions[f"{phase}, on rank 0", ranks] = Counter(each[0]["ours"])
                sums = [ours.total(), *(sum(one[key] for one in each) for key in ("libraries", "other threads"))]
                seconds = sum(each[0]["ours"].values()), *(total / ranks for total in sums)
                rows.append(f"| {phase} | {ranks} | {' | '.join(f'{1000 * x:.0f}' for x in seconds)} |")
    print("| Phase | Ranks | Ours, on rank 0 | Ours | Libraries | Other threads |", "|---" * 6 + "|", sep="\n")
    print(*sorted(rows, key=lambda row: row.split()[1]), sep="\n")
    for phase in dict.fromkeys(phase for phase, _ in functions):
        print(f"\nOur functions that grow most in {phase}, at {counts} ranks:")
        means = {key: [1000 * functions[phase, n][key] for n in counts] for key in functions[phase, counts[-1]]}
        for key in sorted(means, key=lambda key: means[key][0] - means[key][-1])[:8]:
            print(" ".join(f"{x:7.1f}" for x in means[key]), key)


if __name__ == "__main__":
    main()
