"""What became of the files of a job."""

import dataclasses
from typing import NamedTuple

from gpuops.backends.choice import current_choice
from gpuops.backends.registry import get_backend, why_no_gpu


class Hardware(NamedTuple):
    backend: str
    devices: tuple[str, ...]
    fallback: str | None

    @staticmethod
    def chosen() -> "Hardware":
        name = current_choice().name or "numpy"
        backend, fallback = get_backend(name), why_no_gpu() if name == "auto" else None
        return Hardware(backend.name.partition(":")[0], tuple(backend._device_names()), fallback)


class Outcome(NamedTuple):
    """What became of one input file."""

    path: str
    pixels: int = 0
    failure: str | None = None
    notes: tuple[str, ...] = ()
    stop: str | None = None  # why no later file would fare better
    hardware: Hardware | None = None  # of a worker


@dataclasses.dataclass
class Report:
    """The result of `Pipeline.run`."""

    total: int = 0  #: image files found
    written: int = 0
    skipped: int = 0  #: finished earlier, when resuming
    ignored: int = 0  #: files in the input folders that are of no supported format
    failed: dict[str, str] = dataclasses.field(default_factory=dict)  #: cause by input path
    #: For each thing that was changed, dropped or guessed, how many files had it.
    notes: dict[str, int] = dataclasses.field(default_factory=dict)
    stopped: str | None = None  #: why the job ended before it had tried every file
    megapixels: float = 0.0
    seconds: float = 0.0
    ignored_files: list[str] = dataclasses.field(default_factory=list)  #: the paths of the ignored
    backend: str = ""  #: the one that ran; if a cluster's differ, all, joined by commas
    devices: list[str] = dataclasses.field(default_factory=list)
    fallback: str | None = None  #: why "auto" took the CPU, if it did
    #: If it was asked for, the seconds in which each stage was at work. They overlap.
    profile: dict[str, float] | None = None

    @property
    def bottleneck(self) -> str | None:
        """The stage of the profile that took longest."""
        return max(self.profile, key=self.profile.__getitem__) if self.profile else None

    def _stages(self) -> str:
        times = ", ".join(f"{stage} {time:.2f} s" for stage, time in (self.profile or {}).items())
        if any("simulated" in device for device in self.devices):
            return f"profile: {times}; the device is simulated, so these times are meaningless"
        return f"profile: {times}; the bottleneck is {self.bottleneck}"

    def _add_hardware(self, hardware: Hardware) -> None:
        names = {*filter(None, self.backend.split(", ")), hardware.backend}
        self.backend = ", ".join(sorted(names))
        self.devices = list(dict.fromkeys([*self.devices, *hardware.devices]))
        self.fallback = self.fallback or hardware.fallback

    def _ran_on(self) -> str:
        devices = f" ({'; '.join(self.devices)})" if self.devices else ""
        fallback = f"; auto fell back to the CPU: {self.fallback}" if self.fallback else ""
        return " ".join(f"on {self.backend}{devices}{fallback}".split()) if self.backend else ""

    def _add_note(self, note: str) -> None:
        self.notes[note] = self.notes.get(note, 0) + 1

    @property
    def ok(self) -> bool:
        return not self.failed and not self.stopped

    def _done(self) -> str:
        return f"{self.written} of {self.total} files written"

    def __str__(self) -> str:
        counts = (
            (len(self.failed), "failed"),
            (self.skipped, "done earlier"),
            (self.ignored, "ignored as no images"),
        )
        parts = [
            self._done(),
            *(f"{n} {what}" for n, what in counts if n),
        ]
        rate = self.megapixels / max(self.seconds, 1e-9)
        lines = [f"skipped: {path}: no image of a supported format" for path in self.ignored_files]
        lines += [f"note, for {count} file(s): {note}" for note, count in self.notes.items()]
        lines += [f"stopped: {self.stopped}"] if self.stopped else []
        lines += [self._stages()] if self.profile else []
        summary = f"{', '.join(parts)}, in {self.seconds:.1f} s ({rate:.3g} megapixels/s)"
        return "\n".join([*lines, f"{summary} {self._ran_on()}".rstrip()])


@dataclasses.dataclass
class TableReport(Report):
    """The result of `Pipeline.measure`. `written` counts the files that it measured."""

    #: These two are of the whole table, with what was done earlier.
    objects: int = 0
    without_objects: int = 0  #: files

    def _done(self) -> str:
        empty = f", {self.without_objects} without objects" if self.without_objects else ""
        return f"{self.objects} objects; {self.written} of {self.total} files measured{empty}"
