"""Fetches models and data sets from the Hugging Face hub, and falls back to the cache when the hub fails.

`snapshot_download` does the downloading and checks the cache. This module adds three things that it lacks.
- Every wait has a bound. Its API calls pass `timeout=None`, which overrides a client's timeout. Its file locks have no
  timeout, and its other timeouts apply to each read, so a trickle of bytes defeats them.
- The cached revision stays usable until a new one is complete. It would move `refs/main` before downloading.
- A download can be stopped, because it runs in a child process. Its threads would keep this process from exiting.
"""

import json
import os
import secrets
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import TYPE_CHECKING, Any

from huggingface_hub import constants

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.heartbeat import HEARTBEAT, call_within
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.runtime.stopping import shielding_children

if TYPE_CHECKING:
    from torch.distributed import Store

_MAX_SECONDS_IF_CACHED = 20
"""If the cache has a copy, the job waits at most this long for the hub, however large HF_HUB_ETAG_TIMEOUT is."""
_STALL_SECONDS = 300
"""hf_xet retries a silent connection after this long, and the hub's rate limits last as long."""
_RANK_0_DONE, _RANKS_DONE = "dgpo/hub/rank 0 is done", "dgpo/hub/ranks done"


class _HubFailed(Exception):
    """The message says why the hub did not supply the files."""


@dataclass(frozen=True)
class _Repo:
    name: str
    type: str

    @property
    def folder(self) -> Path:
        return Path(constants.HF_HUB_CACHE).expanduser().resolve() / f"{self.type}s--{self.name.replace('/', '--')}"

    def snapshot(self, revision: str) -> Path:
        return self.folder / "snapshots" / revision

    def cached_revision(self) -> str | None:
        with suppress(OSError):
            return (self.folder / "refs/main").read_text().strip()
        return None

    def set_cached_revision(self, revision: str) -> None:
        if revision != self.cached_revision():
            with suppress(OSError):  # the cache may be read-only
                (self.folder / "refs").mkdir(exist_ok=True)
                temporary = self.folder / f".main-{secrets.token_hex(8)}"
                temporary.write_text(revision)
                temporary.replace(self.folder / "refs/main")

    def has(self, revision: str, files: list[str]) -> bool:
        return all((self.snapshot(revision) / name).is_file() for name in files)


class Hub:
    """Remembers what the hub has told this job, so that the job asks about each repository only once."""

    def __init__(self) -> None:
        self.listings: dict[_Repo, tuple[str, list[str]]] = {}
        self.failures: dict[_Repo, str] = {}
        self.timed_out: str | None = None
        """This says why the hub timed out, if it has. After one timeout, nothing waits for the hub again."""
        self.warned: set[_Repo] = set()
        self.ranks: tuple[Store, Placement] | None = None
        self.used = False

    def fetch(
        self,
        name: str,
        repo_type: str,
        patterns: list[str],
        is_complete: Callable[[Path], bool] = lambda _: True,
        preview: bool = False,
    ) -> Path:
        """Returns the cache's folder for one revision, with all of its files that match `patterns`.

        `is_complete` checks a cached copy, for which the cache may have no list of files. A `preview`, such as
        config.json alone, does not replace the revision that later jobs fall back to.
        """
        self.used = True
        repo = _Repo(name, repo_type)
        key = f"dgpo/hub/{json.dumps([repo_type, name, patterns])}"
        try:
            if self.ranks and self.ranks[1].rank:
                revision, files, self.timed_out = self._read_from_rank_0(key)
                self._download(repo, revision, files, patterns)
            else:
                revision, files = self._resolve(repo, patterns, is_complete)
                if self.ranks:  # the first value stays, so that every rank reads the same one
                    self.ranks[0].compare_set(key, "", json.dumps([revision, files, self.timed_out]))
        except _HubFailed as failure:
            cache = "an incomplete copy" if (repo.folder / "snapshots").exists() else "no copy"
            node = f" on {os.uname().nodename}" if self.ranks else ""
            raise DgpoError(
                f"the Hugging Face hub did not supply it: {failure}. The cache in {repo.folder.parent}{node} has "
                f"{cache}. Check the name, HF_TOKEN and the network, or download it elsewhere and give its folder"
            ) from None
        if files and not (preview and repo.cached_revision()):
            repo.set_cached_revision(revision)
        return repo.snapshot(revision)

    @contextmanager
    def shared(self, store: "Store", place: Placement) -> Iterator[None]:
        """Makes rank 0 choose each revision and download it before the other ranks do. Every rank must enter."""
        self.ranks = store, place
        try:
            yield
            if place.rank == 0:
                store.set(_RANK_0_DONE, "1")
            store.add(_RANKS_DONE, 1)
            if self.used:  # a node with its own cache may download for longer than a collective would wait
                self._poll(lambda: store.add(_RANKS_DONE, 0) == place.size)
        finally:
            self.ranks = None

    def _resolve(self, repo: _Repo, patterns: list[str], is_complete: Callable[[Path], bool]) -> tuple[str, list[str]]:
        """Returns the hub's current revision, or else the cached one, with the files that match."""
        try:
            revision, listing = self._list(repo)
            self._download(repo, revision, _matching(listing, patterns), patterns)
        except _HubFailed as failure:
            self.failures[repo] = str(failure)
            revision = repo.cached_revision() or ""
            if not (revision and _is_cached(repo, revision, patterns) and is_complete(repo.snapshot(revision))):
                raise
            if repo not in self.warned and not constants.HF_HUB_OFFLINE:
                self.warned.add(repo)
                cause = f"the Hugging Face hub failed ({failure})"
                print(f"warning: {cause}, so {repo.name} is read from the cache at {revision[:8]}", file=sys.stderr)
        return revision, _cached_files(repo.snapshot(revision), patterns)

    def _check_reachable(self, repo: _Repo) -> None:
        if constants.HF_HUB_OFFLINE:
            raise _HubFailed("HF_HUB_OFFLINE is set")
        if reason := self.failures.get(repo, self.timed_out):
            raise _HubFailed(reason)

    def _list(self, repo: _Repo) -> tuple[str, list[str]]:
        from huggingface_hub import HfApi

        if repo in self.failures or repo not in self.listings:
            self._check_reachable(repo)
            limit = _MAX_SECONDS_IF_CACHED if repo.cached_revision() else _STALL_SECONDS
            seconds = min(constants.HF_HUB_ETAG_TIMEOUT, limit)
            api = HfApi()
            try:
                # The request's own timeout is longer. It only ends the thread that is left behind.
                info = call_within(seconds, lambda: api.repo_info(repo.name, repo_type=repo.type, timeout=seconds + 5))
            except TimeoutError as error:
                self.timed_out = str(error)
                raise _HubFailed(self.timed_out) from None
            except Exception as error:  # the hub's errors share no narrower base
                raise _HubFailed(_describe(error)) from None
            if not (info.sha and info.sha.isalnum()):
                raise _HubFailed("its answer names no revision")
            self.listings[repo] = info.sha, [file.rfilename for file in getattr(info, "siblings", None) or ()]
        return self.listings[repo]

    def _download(self, repo: _Repo, revision: str, files: list[str], patterns: list[str]) -> None:
        """Does nothing if the cache has the files. Otherwise it waits for as long as data keeps arriving."""
        # The hub may shorten the list of a very large repository, so the cache's own list is checked too.
        if repo.has(revision, files) and (not files or _is_cached(repo, revision, patterns)):
            return
        self._check_reachable(repo)
        request = {"repo_id": repo.name, "repo_type": repo.type, "revision": revision, "allow_patterns": patterns}
        request |= {"cache_dir": str(repo.folder.parent), "endpoint": constants.ENDPOINT}
        with shielding_children():
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(repo.folder / "blobs"), json.dumps(request)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(path or "." for path in sys.path)},
                stdin=subprocess.PIPE,  # the child exits when this closes
                stdout=subprocess.PIPE,
                stderr=None if os.environ.get("DGPO_VERBOSE") else subprocess.DEVNULL,
                text=True,
                process_group=0,
            )
        seconds = _STALL_SECONDS + constants.HF_HUB_DOWNLOAD_TIMEOUT
        with child, HEARTBEAT.phase(f"downloading {repo.name}"):
            try:
                progress, deadline = None, 0.0
                while child.poll() is None:
                    HEARTBEAT.beat()
                    if (latest := _progress(repo.folder / "blobs")) != progress:
                        progress, deadline = latest, time.monotonic() + seconds
                    if time.monotonic() > deadline:
                        self.timed_out = f"a download made no progress for {seconds:g} s"
                        raise _HubFailed(self.timed_out)
                    with suppress(subprocess.TimeoutExpired):
                        child.wait(0.5)
            finally:
                child.kill()
            reason = child.communicate()[0].strip()
        if child.returncode or not repo.has(revision, files):
            raise _HubFailed(reason or f"the download did not finish (exit status {child.returncode})")

    def _read_from_rank_0(self, key: str) -> Any:
        assert self.ranks
        store, place = self.ranks
        self._poll(lambda: store.check([key]) or store.check([_RANK_0_DONE]))
        if not store.check([key]):
            raise DgpoError(f"rank {place.rank} cannot see what rank 0 reads, so give a path that every node has")
        return json.loads(store.get(key))

    def _poll(self, ready: Callable[[], bool]) -> None:
        """Waits without heartbeats, so that stall detection ends the job if no other rank makes progress either."""
        assert self.ranks
        while not ready():
            time.sleep(max(0.05, self.ranks[1].size / 256))


HUB = Hub()


def _matching(names: list[str], patterns: list[str]) -> list[str]:
    return [name for name in names if any(fnmatch(name, pattern) for pattern in patterns)]


def _cached_files(folder: Path, patterns: list[str]) -> list[str]:
    return _matching([str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()], patterns)


def _is_cached(repo: _Repo, revision: str, patterns: list[str]) -> bool:
    """Checks a cached copy against huggingface_hub's saved list of the revision's files, if there is such a list."""
    from huggingface_hub import snapshot_download

    try:
        snapshot_download(
            repo.name, repo_type=repo.type, revision=revision, allow_patterns=patterns, local_files_only=True
        )
    except (OSError, ValueError):
        return False
    return bool(_cached_files(repo.snapshot(revision), patterns))


def _progress(blobs: Path) -> list[int]:
    """Returns timestamps that change while any process downloads into `blobs`, even one whose lock we wait for."""
    try:
        return [path.stat().st_mtime_ns for path in (blobs, *sorted(blobs.glob("*.incomplete")))]
    except OSError:
        return []


def _describe(error: BaseException) -> str:
    """Prefers the HTTP status, because huggingface_hub reports most refusals as a lost connection."""
    for one in (error, error.__cause__):
        if (response := getattr(one, "response", None)) is not None:
            return f"HTTP {response.status_code} {response.reason_phrase}"
    return f"{type(error).__name__}: {str(error).strip()}".partition("\n")[0].rstrip(".: ")[:300]


def _download_in_child(blobs: str, request: str) -> None:
    def exit_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils.tqdm import tqdm

    class Progress(tqdm):
        """Touches the folder when bytes arrive, because hf_xet may hold them in memory for long before it writes."""

        touched = 0.0

        def update(self, n: float | None = 1) -> None:
            if n and time.monotonic() > Progress.touched + 0.2:
                Progress.touched = time.monotonic()
                with suppress(OSError):
                    os.utime(blobs)
            super().update(n)

    constants.DOWNLOAD_CHUNK_SIZE = 256 * 1024  # with the default of 10 MiB, a slow link would seem to have stopped
    try:
        snapshot_download(**json.loads(request), tqdm_class=Progress)
    except Exception as error:
        print(_describe(error), flush=True)
        os._exit(1)


if __name__ == "__main__":
    _download_in_child(*sys.argv[1:])
