"""Keeps jobs that run at the same time from spoiling each other's results.

While a job runs, each folder that it writes to holds its claim: a JSON file with its settings and
outputs, and a lock. The system gives up the lock when the process ends, however that happens, and
the next job clears such a claim away.
"""

import contextlib
import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gpuops.core.errors import BadValue
from gpuops.core.host.storage import PARTIAL_SUFFIX

PREFIX = ".gpuops-job"
_LOCK = ".lock"


def _remove(*paths: str) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            os.remove(path)


def _is_running(claim: str) -> bool:
    try:
        with FileLock(claim + _LOCK, blocking=False):
            _remove(claim, claim + _LOCK)
    except Timeout:
        return True
    return False


@contextlib.contextmanager
def _turn(folder: str) -> Iterator[None]:
    """Jobs take turns to look at a folder and to change its record."""
    path = os.path.join(folder, PREFIX + _LOCK)
    with FileLock(path):
        try:
            yield
        finally:
            _remove(path)  # one who waits for it then locks a new file


def _check_is_shard(
    other: Mapping[str, Any], settings: Mapping[str, object], outputs: Collection[str], folder: str
) -> None:
    advice = "wait until it has ended, or choose another folder"
    for name, value in settings.items():
        if other["settings"].get(name) != value:
            raise BadValue(
                f"another job is writing to {folder!r}, and its {name} differs; {advice}"
            )
    if shared := set(other["outputs"]).intersection(outputs):
        raise BadValue(f"another job is writing {os.path.join(folder, min(shared))!r}; {advice}")


class Claims(contextlib.ExitStack):
    """The claims of one job. They hold until this is closed."""

    def __init__(self) -> None:
        super().__init__()
        self._name = f"{PREFIX}-{os.urandom(8).hex()}"

    def _others(self, folder: str, names: Iterable[str]) -> list[str]:
        """The claims of other running jobs among the names in a folder."""
        claims = {name.removesuffix(_LOCK) for name in names if name.startswith(f"{PREFIX}-")}
        paths = [os.path.join(folder, name) for name in claims - {self._name}]
        return list(filter(_is_running, paths))

    def _make(self, folder: str) -> None:
        """Make a folder. One that was made only for a claim is removed along with it."""

        def remove_if_empty(path: Path) -> None:
            with contextlib.suppress(OSError):
                path.rmdir()

        for path in reversed([Path(folder), *Path(folder).parents]):
            if not path.exists():
                self.callback(remove_if_empty, path)
        os.makedirs(folder, exist_ok=True)

    def _hold(self, folder: str, fields: dict[str, object]) -> None:
        claim = os.path.join(folder, self._name)
        self.callback(_remove, claim, claim + _LOCK)
        self.enter_context(FileLock(claim + _LOCK))
        with open(claim, "w", encoding="utf-8") as file:
            file.write(json.dumps(fields))

    @contextlib.contextmanager
    def taking(
        self, folder: str, settings: dict[str, object], outputs: Iterable[str]
    ) -> Iterator[bool]:
        """Refuses unless all other jobs there have the same settings and other outputs.

        Tells whether there are any. No job can join them until the block has ended.
        """
        names = [path.removeprefix(os.path.join(folder, "")) for path in outputs]
        self._make(folder)
        with _turn(folder):
            others = self._others(folder, os.listdir(folder))
            for claim in others:
                with contextlib.suppress(FileNotFoundError), open(claim, encoding="utf-8") as file:
                    _check_is_shard(json.load(file), settings, names, folder)
            self._hold(folder, {"settings": settings, "outputs": names})
            yield bool(others)

    def take_alone(self, folder: str, subject: str) -> None:
        self._make(folder)
        with _turn(folder):
            if self._others(folder, os.listdir(folder)):
                raise BadValue(
                    f"another job is writing {subject!r}; wait until it has ended, or give each "
                    "job a table of its own"
                )
            self._hold(folder, {"settings": {}, "outputs": []})

    def remove_partial_files(self, folder: str) -> None:
        """Remove what a killed process left half written.

        The files of running jobs are left alone.
        """
        with _turn(folder):
            for parent, folders, names in os.walk(folder):
                if self._others(parent, names):
                    folders.clear()
                    continue
                _remove(*(os.path.join(parent, n) for n in names if n.endswith(PARTIAL_SUFFIX)))
                for name in folders:
                    if name.endswith(PARTIAL_SUFFIX):
                        shutil.rmtree(os.path.join(parent, name), ignore_errors=True)
