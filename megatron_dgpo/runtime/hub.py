"""Fetches models and data sets from the Hugging Face hub, so that every rank of a job reads the same revision.

`snapshot_download` downloads the files and checks the cache. It is given a commit's hash, because with a branch's name
it would point the cache at a new revision before that is downloaded, and a failure would leave no usable copy.
"""

import json
import os
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import huggingface_hub
from huggingface_hub import constants

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.heartbeat import HEARTBEAT, call_within
from megatron_dgpo.runtime.placement import Placement

if TYPE_CHECKING:
    from torch.distributed import Store

_MAX_SECONDS_IF_CACHED, _MAX_SECONDS = 20, 300  # These limit the wait for an answer, whatever HF_HUB_ETAG_TIMEOUT is.
_RANK_0_DONE, _RANKS_DONE = "dgpo/hub/rank 0 is done", "dgpo/hub/ranks done"


class Hub:
    """Remembers what the hub has told this job, so that the job asks about each repository only once."""

    def __init__(self) -> None:
        self.revisions: dict[Path, tuple[str, list[str]]] = {}
        self.failures: dict[Path, str] = {}
        self.timed_out: str | None = None
        """This says why the hub timed out, if it has. After one timeout, nothing waits for the hub again."""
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
        """Downloads a repository's files that match `patterns`, unless cached, and returns their folder in the cache.

        `is_complete` checks a cached copy, for which the cache may have no list of files. A `preview`, such as
        config.json alone, does not replace the cached revision that later jobs use if the hub is unreachable.
        """
        self.used = True
        repo, key = _Repo(name, repo_type, patterns), f"dgpo/hub/{json.dumps([repo_type, name, patterns])}"
        if self.ranks and self.ranks[1].rank:
            revision, files = self._read_from_rank_0(key)
            try:
                repo.download(revision, files)
            except Exception as error:  # the library's errors share no narrower base
                raise self._error(repo, _describe(error)) from None
        else:
            revision = self._newest_or_cached(repo, is_complete)
            files = repo.files(revision)
            if self.ranks:  # the first value stays, so that every rank reads the same one
                self.ranks[0].compare_set(key, "", json.dumps([revision, files]))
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
                _poll(lambda: store.add(_RANKS_DONE, 0) == place.size, place)
        finally:
            self.ranks = None

    def _newest_or_cached(self, repo: "_Repo", is_complete: Callable[[Path], bool]) -> str:
        """Downloads the hub's current revision and returns it. If the hub fails, this returns the cached revision."""
        failure = self.failures.get(repo.folder, self.timed_out)
        if constants.HF_HUB_OFFLINE:
            failure = "HF_HUB_OFFLINE is set"
        if not failure:
            try:
                if repo.folder not in self.revisions:
                    self.revisions[repo.folder] = repo.newest_revision()
                return repo.download(*self.revisions[repo.folder])
            except Exception as error:  # the library's errors share no narrower base
                failure = _describe(error)
                self.timed_out = failure if _is_timeout(error) else None
        revision = repo.cached_revision()
        newest, names = self.revisions.get(repo.folder, (None, []))
        lacks_a_file = newest and newest == revision and not repo.has(newest, names)
        if not revision or lacks_a_file or not repo.is_cached(revision) or not is_complete(repo.snapshot(revision)):
            raise self._error(repo, failure)
        if repo.folder not in self.failures and not constants.HF_HUB_OFFLINE:
            cause = f"the Hugging Face hub failed ({failure})"
            print(f"warning: {cause}, so {repo.name} is read from the cache at {revision[:8]}", file=sys.stderr)
        self.failures[repo.folder] = failure
        return revision

    def _read_from_rank_0(self, key: str) -> Any:
        assert self.ranks
        store, place = self.ranks
        _poll(lambda: store.check([key]) or store.check([_RANK_0_DONE]), place)
        if not store.check([key]):
            raise DgpoError(f"rank {place.rank} cannot see what rank 0 reads, so give a path that every node has")
        return json.loads(store.get(key))

    def _error(self, repo: "_Repo", failure: str) -> DgpoError:
        cache = "an incomplete copy" if (repo.folder / "snapshots").exists() else "no copy"
        node = f" on {os.uname().nodename}" if self.ranks else ""
        return DgpoError(
            f"the Hugging Face hub did not supply it: {failure}. The cache in {repo.folder.parent}{node} has "
            f"{cache}. Check the name, HF_TOKEN and the network, or download it elsewhere and give its folder"
        )


HUB = Hub()


class _Repo:
    """Stands for the files of one repository that match `patterns`, on the hub and in the cache."""

    def __init__(self, name: str, repo_type: str, patterns: list[str]) -> None:
        self.name, self.type, self.patterns = name, repo_type, patterns
        self.folder = Path(constants.HF_HUB_CACHE).expanduser().resolve() / f"{repo_type}s--{name.replace('/', '--')}"
        self._download = partial(huggingface_hub.snapshot_download, name, repo_type=repo_type, allow_patterns=patterns)

    def snapshot(self, revision: str) -> Path:
        return self.folder / "snapshots" / revision

    def files(self, revision: str) -> list[str]:
        folder = self.snapshot(revision)
        return self._matching([str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()])

    def has(self, revision: str, names: list[str]) -> bool:
        return all((self.snapshot(revision) / name).is_file() for name in self._matching(names))

    def newest_revision(self) -> tuple[str, list[str]]:
        """Returns the hash of the hub's current revision, and the names of its files."""
        seconds = self._timeout()
        ask = partial(huggingface_hub.HfApi().repo_info, self.name, repo_type=self.type, timeout=seconds + 5)
        info = call_within(seconds, ask)
        if not (info.sha and info.sha.isalnum()):
            raise ValueError("its answer names no revision")
        return info.sha, [file.rfilename for file in getattr(info, "siblings", None) or ()]

    def download(self, revision: str, names: list[str]) -> str:
        if self.has(revision, names) and self.is_cached(revision):
            return revision
        from huggingface_hub.utils.tqdm import tqdm

        class Progress(tqdm):
            def update(self, n: float | None = 1) -> None:
                HEARTBEAT.beat()
                super().update(n)

        if not constants.HF_HUB_OFFLINE:
            huggingface_hub.set_client_factory(partial(_client_with_timeout, self._timeout()))
        with HEARTBEAT.phase(f"downloading {self.name}"):
            self._download(revision=revision, tqdm_class=Progress)
        if not self.has(revision, names):  # without the hub's list of files, the library takes any cached copy as whole
            raise FileNotFoundError("the download did not finish")
        return revision

    def is_cached(self, revision: str) -> bool:
        try:
            self._download(revision=revision, local_files_only=True)
        except (OSError, ValueError):
            return False
        return bool(self.files(revision))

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

    def _timeout(self) -> float:
        return min(constants.HF_HUB_ETAG_TIMEOUT, _MAX_SECONDS_IF_CACHED if self.cached_revision() else _MAX_SECONDS)

    def _matching(self, names: list[str]) -> list[str]:
        return [name for name in names if any(fnmatch(name, pattern) for pattern in self.patterns)]


def _client_with_timeout(seconds: float) -> Any:
    """Returns an HTTP client that also bounds the requests for which the library passes `timeout=None`."""
    from huggingface_hub.utils import httpx

    def set_timeout(request: Any) -> None:
        if request.extensions["timeout"]["read"] is None:
            request.extensions["timeout"] = httpx.Timeout(seconds).as_dict()

    return httpx.Client(follow_redirects=True, timeout=None, event_hooks={"request": [set_timeout]})


def _poll(ready: Callable[[], bool], place: Placement) -> None:
    """Waits until `ready()` is true. It sends no heartbeats, so the job counts as stalled if no rank makes progress."""
    while not ready():
        time.sleep(max(0.05, place.size / 256))


def _is_timeout(error: BaseException) -> bool:
    from huggingface_hub.utils import httpx

    return any(isinstance(one, TimeoutError | httpx.TimeoutException) for one in (error, error.__cause__))


def _describe(error: BaseException) -> str:
    """Describes an error. It prefers the HTTP status, as huggingface_hub reports most refusals as lost connections."""
    for one in (error, error.__cause__):
        if (response := getattr(one, "response", None)) is not None:
            return f"HTTP {response.status_code} {response.reason_phrase}"
    return str(error).strip().partition("\n")[0].rstrip(".: ")[:300] or type(error).__name__
