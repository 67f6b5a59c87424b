"""A user's file can be imported by its own child processes, whatever its name."""

import subprocess
import sys

import pytest
from support.ranks import on_ranks

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.workers import Worker
from megatron_dgpo.user_code import load_function

POOLED = """
import json, multiprocessing
from concurrent.futures import ProcessPoolExecutor
from neighbour_of_{name} import FACTOR

class Result(int): ...

def in_child(text):
    return Result(FACTOR * json.loads(text))

def pooled(method):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        return int(pool.submit(in_child, "7").result(60))
"""


def test_two_files_named_like_a_standard_module_each_run_in_every_kind_of_pool(tmp_path):
    folders = {"first": tmp_path / "v1.0 \u00e9_%41", "second": tmp_path / "other"}
    for factor, (name, folder) in enumerate(folders.items(), 2):
        folder.mkdir()
        (folder / "json.py").write_text(POOLED.format(name=name))
        (folder / f"neighbour_of_{name}.py").write_text(f"FACTOR = {factor}")
    specs = [f"{folder}/json.py:pooled" for folder in folders.values()]
    (tmp_path / "both.py").write_text(
        f"from megatron_dgpo.user_code import load_function\nfunctions = [load_function(one, '') for one in {specs}]\n"
        "def both(method): return [function(method) for function in functions]"
    )
    worker = Worker("megatron_dgpo.user_code:load_function", (f"{tmp_path}/both.py:both", ""), 1024)
    try:
        assert [worker.call((method,), 120) for method in ("spawn", "forkserver", "fork")] == [[14, 21]] * 3
    finally:
        worker.close()


def test_a_file_never_gets_another_files_neighbour_of_the_same_name(tmp_path):
    for name, value in (("first", 1), ("copy", 1), ("second", 2)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "shared_name.py").write_text(f"VALUE = {value}")
        (tmp_path / name / "r.py").write_text("import shared_name\ndef f(): return shared_name.VALUE")
    assert [load_function(f"{tmp_path}/{name}/r.py:f", "reward.function")() for name in ("first", "copy")] == [1, 1]
    with pytest.raises(DgpoError, match=r"first/shared_name\.py, not .*second/shared_name\.py; rename one"):
        load_function(f"{tmp_path}/second/r.py:f", "reward.function")


def _call_beside_megatron(world, spec):
    import megatron_dgpo.models.mcore.gpt  # noqa: F401

    return load_function(spec, "algorithm.credit")()


@pytest.mark.parametrize("imports", ["torch", "torch, megatron_dgpo.models.mcore"])
@pytest.mark.heavy
def test_a_saved_function_that_holds_a_tensor_loads_in_a_rank(tmp_path, imports):
    save = f"import cloudpickle, sys, {imports}\nx = torch.arange(4)\n"
    save += "with open(sys.argv[1], 'wb') as file: cloudpickle.dump(lambda: int(x.sum()), file)"
    subprocess.run([sys.executable, "-c", save, tmp_path / "total.pickle"], check=True)
    assert on_ranks(1, _call_beside_megatron, f"{tmp_path}/total.pickle:total") == [6]
