"""Two real servers from `dgpo serve`, shared by the tests. Some tests kill one, and it is started again."""

import asyncio
import http.client
import json
import os
import signal
import subprocess
import sys
import time
import urllib.error
from collections import Counter
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from urllib.parse import urlsplit

import psutil
import pytest
import yaml
from commands.audit import users as audit_users
from commands.audit.test_audit import audit
from rollout.engines.vllm_suite.jobs import REWARDS, STOP_TEXTS, assert_stop_texts, assert_versions, policies, small_job
from support.draws import draw_prompt
from support.ranks import dgpo, free_port, rows, run_ranks, write_rows
from support.runs import log_all, log_errors, train
from support.spy import spy_on

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.vllm.link import call
from megatron_dgpo.rollout.engines.vllm.startup import _not_ready, start_servers
from megatron_dgpo.rollout.engines.vllm.wire import COMPACT, GENERATE, RESTART, STATUS
from megatron_dgpo.training.evaluation.standalone import prepare_evaluation
from megatron_dgpo.training.job import prepare_job

pytestmark = pytest.mark.vllm
SECRET = "a-secret-that-only-these-tests-use"


def _know_the_secret():
    os.environ["DGPO_SERVER_SECRET"] = SECRET  # the fork server started before the fixture set it


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    folder, ports = tmp_path_factory.mktemp("servers"), [free_port(), free_port()]
    settings = small_job(folder, "vllm_server")
    urls = settings["rollout"]["server"]["urls"] = [f"http://127.0.0.1:{port}" for port in ports]
    settings["rollout"]["server"]["startup_seconds"] = 10  # they are up before any test runs
    (folder / "config.yaml").write_text(yaml.safe_dump(settings))
    serve = [sys.executable, "-m", "megatron_dgpo", "serve", folder / "config.yaml", "rollout.max_response_tokens=250"]
    with pytest.MonkeyPatch.context() as patch, (folder / "log").open("w") as log:
        patch.setenv("DGPO_SERVER_SECRET", SECRET)
        servers = [subprocess.Popen([*serve, f"--port={port}"], stdout=log, stderr=log) for port in ports]
        try:
            yield SimpleNamespace(settings=settings, folder=folder, urls=urls, servers=servers)
        finally:
            for server in servers:
                for child in psutil.Process(server.pid).children(recursive=True) if server.poll() is None else ():
                    child.kill()
                server.kill()
                server.wait()


@pytest.fixture
def farm(started):
    """Both servers are ready, whatever an earlier test did to them. `groups` are their present process groups."""
    deadline = time.monotonic() + 300
    while any(_not_ready(url, SECRET, 5) for url in started.urls):
        alive = all(server.poll() is None for server in started.servers)
        assert alive and time.monotonic() < deadline, (started.folder / "log").read_text()
        time.sleep(1)
    children = (child for server in started.servers for child in psutil.Process(server.pid).children())
    started.groups = [child.pid for child in children if os.getpgid(child.pid) == child.pid]
    yield started
    for group in started.groups:  # its supervisor would take two minutes to give a frozen server up
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(group).status() == psutil.STATUS_STOPPED:
                os.killpg(group, signal.SIGKILL)


def test_every_route_needs_the_secret(farm):
    routes = list(call(f"{farm.urls[0]}/openapi.json", SECRET, 30)["paths"])
    assert {"/update_weights", "/collective_rpc", "/pause", "/health", "/inference/v1/generate"} <= set(routes)
    for route in [*routes, "/openapi.json", "/metrics", STATUS, RESTART]:
        for key, body in ((None, None), (None, {}), (SECRET[:-1], {})):
            with pytest.raises(urllib.error.HTTPError, match="401"):
                call(farm.urls[0] + route, key, 30, body)
    with pytest.raises(DgpoError, match="refuses the secret"):
        _not_ready(farm.urls[0], "another-secret-of-some-length", 30)


def send(url, method, route, body=None, **headers):
    """Returns the open connection, without waiting for the answer."""
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request(method, route, body and json.dumps(body), {"Content-Type": "application/json"} | headers)
    return connection


def test_a_websocket_needs_the_secret_too(farm):
    headers = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    headers["Sec-WebSocket-Key"] = "A" * 22 + "=="
    assert send(farm.urls[0], "GET", "/health", **headers).getresponse().status in (401, 403)


def test_a_server_with_another_quantization_is_refused(farm):
    config = make_config(farm.settings, ["rollout.quantization=fp8", "model.dtype=bfloat16"])
    with pytest.raises(DgpoError, match="has no quantised weights"):
        start_servers(None, config, 0, None)


def test_servers_listen_on_loopback_and_keep_the_secret_out_of_command_lines(farm):
    processes = [p for server in farm.servers for p in psutil.Process(server.pid).children(recursive=True)]
    addresses = {c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN}
    assert addresses and addresses <= {"127.0.0.1", "::1"}
    assert not any(SECRET in " ".join(process.cmdline()) for process in processes)


def test_responses_go_on_across_refreshes_within_the_bound(farm, tmp_path):
    overlap = ["rollout.max_staleness=2", "rollout.max_response_tokens=250", "rollout.stop_token_ids=[0, 20, 40, 60]"]
    overlap.append(f"rollout.stop={STOP_TEXTS}")
    overrides = [*overlap, f"output_dir={tmp_path}", "train.steps=8", "train.lr=0.001", "parallel.data=2"]
    models = policies(farm.settings, spy_on(farm.settings, overrides, _know_the_secret))
    recorded, metrics = rows(tmp_path / "rollouts.jsonl"), rows(tmp_path / "metrics.jsonl")
    assert_stop_texts(farm.settings, recorded, (0, 20, 40, 60), 250)
    # `versions` is the servers' own account of which weights sampled each token.
    assert any(len(row["versions"]) > 1 for row in recorded)
    assert 0 < max(row["step"] - 1 - row["versions"][0][0] for row in recorded) <= 2
    for row in recorded:
        assert_versions(models, row, bound=2)
    assert all(row["rollout/probe_gap"] < 1e-4 and row["rollout/staleness_max"] <= 2 for row in metrics)
    assert max(row["rollout/logprob_gap"] for row in metrics) > 0.01
    texts = [path.read_bytes() for path in (farm.folder / "log", *tmp_path.rglob("*")) if path.is_file()]
    assert not any(SECRET.encode() in text for text in texts)


def test_a_request_is_aborted_when_its_client_leaves(farm, tmp_path):
    def status():
        return call(farm.urls[0] + STATUS, SECRET, 30)

    spy_on(farm.settings, ["train.steps=1", f"output_dir={tmp_path}"], _know_the_secret)  # this gives it weights
    before, options = status()["tokens"], {"max_tokens": 490, "ignore_eos": True, "logprobs": 0, "detokenize": False}
    body = {"token_ids": [1, 2, 3], "sampling_params": options}
    connection = send(farm.urls[0], "POST", GENERATE, body, Authorization=f"Bearer {SECRET}", Accept=COMPACT)
    while status()["tokens"] == before:
        time.sleep(0.005)
    connection.close()
    last = before
    while last != (last := status()["tokens"]):
        time.sleep(0.5)
    assert last - before < 490


def test_an_overlapped_run_resumes_with_the_prompts_that_were_in_flight(farm, tmp_path):
    overlap = ["rollout.max_staleness=2", "rollout.at_staleness_bound=wait", f"output_dir={tmp_path}"]
    for steps in (2, 5):
        spy_on(farm.settings, [*overlap, f"train.steps={steps}"], _know_the_secret)
    prompts = prepare_job(make_config(farm.settings)).source.train
    trained = [row["prompt_ids"] for row in rows(tmp_path / "rollouts.jsonl")[::4]]
    assert trained == [draw_prompt(prompts, 0, draw).ids.tolist() for draw in range(10)]
    assert all(row["rollout/probe_gap"] < 1e-4 for row in rows(tmp_path / "metrics.jsonl"))


def test_servers_evaluate_a_saved_model_as_transformers_does(farm, tmp_path):
    data = write_rows(tmp_path / "d.jsonl", [{"prompt": f"problem {n}"} for n in range(3)])
    greedy, responses = [f"data.eval.few={data}", "eval={temperature: 0, samples: 1}", "rollout.stop_token_ids=[]"], []
    for engine in ("vllm_server", "transformers"):
        config = make_config(farm.settings, [*greedy, f"rollout.engine={engine}"])
        evaluation = prepare_evaluation(config, None, config.model.path, tmp_path / engine)
        assert run_ranks(1, evaluation, _know_the_secret) == 0
        responses.append([row["response"] for row in rows(tmp_path / engine / "few.jsonl")])
    assert responses[0] == responses[1] and len(set(responses[0])) > 1


def test_an_audit_on_servers_continues_the_responses_that_it_branches_from(farm, tmp_path):
    short = "train.steps=1", "rollout.max_response_tokens=5", "rollout.stop_token_ids=[]", f"output_dir={tmp_path}/run"
    spy_on(farm.settings, [*short, f"reward.function={audit_users.__file__}:reward"], _know_the_secret)
    result, _ = audit(tmp_path / "run", f"rollout.server.urls={farm.urls}", prompts=4, prepare=_know_the_secret)
    assert result["examples"]
    for example in result["examples"]:
        later = {value for t, value in example["value"] if t > audit_users.DECISIVE}
        assert later == {example["reward"]}


def _never_refresh_again(job):
    from megatron_dgpo.rollout.engines.vllm.served import ServedEngine

    real = ServedEngine._sync_weights
    ServedEngine._sync_weights = lambda self, policy: policy.version or real(self, policy)
    log_errors(job)
    _know_the_secret()


@pytest.mark.parametrize("staleness", [0, 1])
def test_a_failed_refresh_stops_the_run(farm, tmp_path, staleness):
    overrides = [f"output_dir={tmp_path}/run", "train.lr=0.001", f"rollout.max_staleness={staleness}"]
    assert train(farm.settings, *overrides, prepare=_never_refresh_again) == 1
    assert "error: step 2: the engine's log-probabilities differ" in (tmp_path / "errors").read_text()


def _signal_while_step_two_waits_for_ever(job):
    from megatron_dgpo.rollout.engines.vllm.pool import ServerPool
    from megatron_dgpo.rollout.engines.vllm.served import ServedEngine

    async def never(*_, **__):
        os.kill(os.getpid(), signal.SIGTERM)
        await asyncio.Event().wait()

    def sync_weights(self, policy, real=ServedEngine._sync_weights):
        real(self, policy)
        if policy.version:
            ServerPool.complete = ServerPool.probe = never

    ServedEngine._sync_weights = sync_weights
    _know_the_secret()


@pytest.mark.parametrize("staleness", [0, 1])
def test_a_signal_does_not_wait_for_the_servers(farm, tmp_path, staleness):
    overrides = [f"output_dir={tmp_path}", f"rollout.max_staleness={staleness}", "parallel.data=2"]
    assert train(farm.settings, *overrides, prepare=_signal_while_step_two_waits_for_ever) == 0
    checkpoint = prepare_job(make_config(farm.settings, overrides)).checkpoint
    assert checkpoint.step == 1 and checkpoint.state["data"]["drawn"] - len(checkpoint.state["data"]["pending"]) == 2


def sabotaged(farm, folder, sabotage, *overrides):
    busy = ["train.prompts_per_step=6", "train.steps=3", "rollout.max_sequences=3", "rollout.max_response_tokens=60"]
    busy += ["rollout.stop_token_ids=[0, 20]", f"reward.function={REWARDS}:sabotaging", f"output_dir={folder}"]
    return dgpo("train", farm.folder / "config.yaml", *busy, *overrides, env=os.environ | {"SABOTAGE": sabotage})


def test_one_of_two_servers_killed_in_mid_step(farm, tmp_path):
    result = sabotaged(farm, tmp_path, f"{farm.groups[1]} 27 SIGKILL", "parallel.data=2")
    assert result.returncode == 0, result.stderr
    before, after = result.stdout.split(f"the server {farm.urls[1]} is dead")
    assert "step 1/3" in before and "step 2/3" in after
    prompts = prepare_job(make_config(farm.settings)).source.train
    expected = {(draw // 6 + 1, json.dumps(draw_prompt(prompts, 0, draw).ids.tolist())): 4 for draw in range(18)}
    recorded = rows(tmp_path / "rollouts.jsonl")
    assert Counter((row["step"], json.dumps(row["prompt_ids"])) for row in recorded) == expected
    assert all(row["rollout/logprob_gap"] < 1e-4 for row in rows(tmp_path / "metrics.jsonl"))


def _kill_a_server_and_train_until_it_is_back(group, job):
    from megatron_dgpo.training.trainer import Trainer

    def step(self, number, real=Trainer.step):
        (server,) = self.held_out.weight_sync.engine.pool.servers[1:]
        if number == 2:
            os.killpg(group, signal.SIGKILL)
        deadline = time.monotonic() + 300
        while number == 3 and not server.restarted and time.monotonic() < deadline:
            time.sleep(0.5)
        return real(self, number) | {"its tokens": server.status.tokens}

    Trainer.step = step
    log_all(job)
    _know_the_secret()


def test_a_killed_server_is_started_again_and_rejoins_at_a_refresh(farm, tmp_path):
    data = write_rows(tmp_path / "d.jsonl", [{"prompt": "problem"}])
    overrides = f"output_dir={tmp_path}/run", f"data.eval.one={data}", "eval.samples=1", "train.lr=0.001"
    assert (
        train(farm.settings, *overrides, prepare=partial(_kill_a_server_and_train_until_it_is_back, farm.groups[1]))
        == 0
    )
    log, metrics = (tmp_path / "log").read_text(), rows(tmp_path / "run/metrics.jsonl")
    assert log.index("is dead") < log.index("step 2/4") < log.index("is back") < log.index("step 3/4")
    assert metrics[3]["its tokens"] - metrics[2]["its tokens"] > 16  # a probe's
    assert all(row["rollout/logprob_gap"] < 1e-4 for row in metrics)


def test_when_the_last_server_freezes_the_run_ends(farm, tmp_path):
    alone = [f"rollout.server.urls={farm.urls[0]}", "rollout.server.timeout_seconds=6"]
    result = sabotaged(farm, tmp_path, f"{farm.groups[0]} 2 SIGSTOP", *alone)
    assert result.returncode == 1
    assert result.stderr == f"error: every vLLM server is dead: {farm.urls[0]} (no answer within 2 s)\n"
