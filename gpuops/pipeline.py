"""`Pipeline`: the public face of `pipelines`, for arrays, and of `jobs`, for files."""

import functools
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from gpuops.backends.choice import Devices, on_devices
from gpuops.core import checks, limits
from gpuops.core.arrays import Array
from gpuops.core.dtypes import DTypeLike
from gpuops.core.errors import BadType, BadValue, Refusal, named, suggestion
from gpuops.core.host.forking import loading
from gpuops.core.host.storage import PathLike
from gpuops.jobs import dispatch
from gpuops.jobs.report import Report, TableReport
from gpuops.operators.measuring.region_columns import checked_properties
from gpuops.pipelines import chain
from gpuops.pipelines.compiled import Compiled
from gpuops.pipelines.steps import Step
from gpuops.pipelines.traced_images import TracedImage, inline
from gpuops.tiling.budget import MemoryLimit

if TYPE_CHECKING:
    from distributed import Client

    from gpuops.jobs.previews import Preview

# Numbers, or for an `Image` letters, or for an xarray the names of dimensions.
NamedAxes = int | str | Sequence[int | str] | None
_HOW_TO_GIVE = "others={{'{0}': image}}"


def _steps_of(step: object) -> Sequence[Step]:
    if isinstance(step, functools.partial) and isinstance(step.func, Pipeline) and not step.args:
        return step.func._with_settings(step.keywords)
    if isinstance(step, Pipeline):
        return step._steps
    return [step if isinstance(step, Step) else Step.of(step)]


class Pipeline:
    """Steps that run as one graph, with one upload and one download around them all.

    A step is an operator, a `functools.partial` of one with keywords, another pipeline, or any
    function of an array. Such a function gets `axes` if it has that parameter, and else one image
    at a time. To let it be tiled, give it an attribute `halo`: how many pixels away it looks.
    `parse` and `gpuops.compile` also make pipelines of several images and results.

    >>> pipeline = gpuops.Pipeline.parse("median_filter(size=3) | binarize(2)")
    >>> pipeline([1, 9, 1, 5, 5])
    array([False, False,  True,  True,  True])
    """

    def __init__(self, *steps: Callable[..., Array]) -> None:
        with named("Pipeline"):
            self._steps = tuple(each for step in steps for each in _steps_of(step))
            if not 1 <= len(self._steps) <= limits.PIPELINE_STEPS:
                raise BadValue(
                    f"there must be 1 to {limits.PIPELINE_STEPS} steps, not {len(self._steps)}"
                )
        #: The names of the images that it takes.
        self.inputs = chain.input_names(self._steps)
        self._own_steps, extra_images = chain.with_images_apart(self._steps)
        self._extra_images = list(extra_images.values())

    @classmethod
    def parse(cls, text: str) -> "Pipeline":
        """Read steps joined by `|` or by line breaks, or a recipe with names and arithmetic.

        >>> gpuops.Pipeline.parse("inputs red, nir; (nir - red) / (nir + red)")([1], [3])
        array([0.5])
        """
        return cls._parsed(text, ())

    @classmethod
    def _parsed(cls, text: str, measured: Sequence[str]) -> "Pipeline":
        with loading():
            from gpuops.pipelines.text.parsing import parse

        with named("Pipeline.parse"):
            return cls(*parse(text, measured))  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._steps

    def __str__(self) -> str:
        return " | ".join(map(str, self._steps))

    def __repr__(self) -> str:
        return f"<Pipeline {self}>"

    def _with_settings(self, settings: Mapping[str, Any]) -> tuple[Step, ...]:
        """Each goes to the compiled functions that have it."""
        known = [name for step in self._steps if step.recipe for name in step.recipe.settings]
        for name in (name for name in settings if name not in known):
            raise BadType(f"it has no setting or option {name!r}.{suggestion(name, known)}")

        def own(step: Step) -> dict[str, Any]:
            return {k: v for k, v in settings.items() if step.recipe and k in step.recipe.settings}

        return tuple(step.with_arguments(**own(step)) for step in self._steps)

    def _for_use(
        self, settings: Mapping[str, Any], measured: tuple[str, ...] = ()
    ) -> tuple[Step, ...]:
        for step in self._steps:
            if step.recipe:
                step.recipe.check_use(measured)
        return self._with_settings(settings)

    def _images(self, images: Sequence[Array], keywords: dict[str, Any]) -> list[Array]:
        """Those that are given by name are taken from the keywords."""
        if "array" in keywords and "array" not in self.inputs and not images:
            images = [keywords.pop("array")]
        found = [
            *images,
            *(keywords.pop(name) for name in self.inputs[len(images) :] if name in keywords),
        ]
        if len(found) != len(self.inputs):
            raise BadType(
                f"it takes the image(s) {', '.join(self.inputs)}, but was given {len(found)}"
            )
        return found

    def __call__(self, /, *images: Array, axes: NamedAxes = None, **settings: Any) -> Any:
        """Run on images that fit in memory. `axes` holds for every step that names none."""
        try:
            if not settings and len(images) == len(self.inputs):
                arrays = [*images, *self._extra_images]
                planned = chain.planned_call(self._own_steps, axes, arrays)
                if planned and not planned.facts.notes:
                    return planned(arrays, ())
            given = self._images(images, settings)
            steps = self._for_use(settings)
            if any(type(each) is TracedImage for each in given):
                return inline(steps, self.inputs, given, axes)
            return dispatch.results_of(steps, given, axes)
        except Refusal:
            with named("Pipeline"):
                raise

    def map(
        self,
        array: Array,
        *,
        others: Mapping[str, Array] | None = None,
        axes: NamedAxes = None,
        out: Any = None,
        memory_limit: MemoryLimit = None,
        client: "Client | None" = None,
        devices: Devices = None,
        **settings: Any,
    ) -> Any:
        """Run on a NumPy, memory-mapped, Zarr or Dask array of any size, a chunk at a time.

        Chunks are sized from `memory_limit`, such as "2GB", or from the device's free memory. A
        large image is cut into tiles, and the result equals the uncut one. It goes to `out` if that
        is given, which for several results is a dict or tuple. A Dask array otherwise gives a lazy
        one. `others` holds the further inputs by name. `client` spreads the work over the workers
        of a dask.distributed cluster, and `devices`, "all" or a list, over several GPUs.
        """
        with named("Pipeline.map"), on_devices(devices, client is not None):
            images = [array, *chain.in_order(others, self.inputs, _HOW_TO_GIVE).values()]
            in_parts = dispatch.InParts(out, memory_limit, client)
            return dispatch.results_of(self._for_use(settings), images, axes, in_parts)

    def stream(
        self,
        source: PathLike | Array | Iterable[PathLike | Array],
        *,
        batch_size: int = 32,
        shuffle: int | None = None,
        errors: Literal["raise", "skip"] = "raise",
        others: Mapping[str, PathLike | Array | Iterable[Array]] | None = None,
        axes: int | str | Sequence[int] | None = None,
        volume: bool = False,
        indices: bool = False,
        stack: str | None = None,
        max_pixels: int | None = None,
        memory_limit: MemoryLimit = None,
        **settings: Any,
    ) -> Generator[tuple[list[Any], Any], None, None]:
        """Yield keys and a batch of results, which stays on the backend's device.

        The source is what `run` takes, an array whose first axis is the batch, or any iterable of
        arrays. The keys are the paths within the input, or the indices. A result has the steps' own
        dtype, is ready on the caller's stream, and is the caller's to keep. A batch ends early
        where the results' shape or dtype changes. `shuffle` is the seed of a random order. An input
        that fails raises with its name, unless `errors` is "skip".

        `axes` counts the axes of one image. As letters it names those of files, as in `run`.

        >>> batch = [[1, 9, 1], [5, 5, 0], [0, 0, 7]]
        >>> for keys, result in gpuops.Pipeline.parse("dilation(3)").stream(batch, batch_size=2):
        ...     print(keys, result.tolist())
        [0, 1] [[9, 9, 9], [5, 5, 5]]
        [2] [[0, 7, 7]]
        """
        with loading():
            from gpuops.jobs import job
            from gpuops.jobs.streaming import sources

        with named("Pipeline.stream"):
            task = job.checked_task(
                self._for_use(settings),
                format_name=None,
                dtype=None,
                volume=volume,
                axes=None,
                indices=indices,
                stack=stack,
                max_pixels=max_pixels,
                memory_limit=memory_limit,
            )
            options = sources.checked_options(batch_size, shuffle, errors)
            given = chain.in_order(others, self.inputs, _HOW_TO_GIVE)
            return sources.stream(task, source, given, axes, options)

    def preview(
        self,
        image: PathLike | Array,
        path: PathLike | None = None,
        *,
        others: Mapping[str, PathLike | Array] | None = None,
        axes: NamedAxes = None,
        **settings: Any,
    ) -> "Preview":
        """Show each step's result on one image, with its range, threshold, objects and time.

        Each image is a file's name, an `Image` or an array. The picture goes to `path` if that is
        given. The steps run one at a time, and so take longer than they do together.
        """
        with loading():
            from gpuops.jobs.previews import preview_of

        with named("Pipeline.preview"):
            images = [image, *chain.in_order(others, self.inputs, _HOW_TO_GIVE).values()]
            found = preview_of(self._with_settings(settings), images, axes)
        if path is not None:
            found.save(path)
        return found

    def run(
        self,
        inputs: PathLike | Iterable[PathLike],
        output_folder: PathLike,
        *,
        others: Mapping[str, PathLike] | None = None,
        sample: int | None = None,
        format: str | None = None,
        dtype: DTypeLike = None,
        volume: bool = False,
        axes: str | None = None,
        indices: bool = False,
        stack: str | None = None,
        overwrite: bool = False,
        resume: bool = False,
        max_pixels: int | None = None,
        memory_limit: MemoryLimit = None,
        client: "Client | None" = None,
        devices: Devices = None,
        progress: bool = False,
        profile: bool = False,
        **settings: Any,
    ) -> Report:
        """Run on image files, given as folders, globs or paths, and report what became of them.

        Y and X are filtered, and Z with `volume`. `axes`, such as "ZCYX", names the axes of files
        that do not. `indices` works on a palette's classes. Results keep their input's format,
        depth and meaning unless `format` or `dtype` is given. One input may go to one file name.
        A file that fails is listed in the report, and the others go on. `resume` finishes a job
        that was cut short. `progress` shows a bar on a terminal, and `profile` adds to the report
        how long reading, transfers, computing and writing took.

        `others` gives each further input by name: one file for all, a folder that pairs by relative
        path, or a glob that pairs by what its wildcards match. Several results get a folder each.
        `sample` does only that many inputs, evenly chosen. `stack`, "Z" or "T", takes files whose
        names differ only in a number as the slices of one input.
        """
        with loading():
            from gpuops.jobs import job

        with named("Pipeline.run"), on_devices(devices, client is not None):
            task = job.checked_task(
                self._for_use(settings),
                format_name=format,
                dtype=dtype,
                volume=volume,
                axes=axes,
                indices=indices,
                stack=stack,
                max_pixels=max_pixels,
                memory_limit=memory_limit,
            )
            batch = job.Batch.of(
                task, inputs, others, sample, overwrite, resume, client, progress, profile
            )
            return job.run(task, batch, output_folder)

    def measure(
        self,
        inputs: PathLike | Iterable[PathLike],
        table: PathLike,
        *,
        others: Mapping[str, PathLike] | None = None,
        sample: int | None = None,
        properties: Sequence[str] | None = None,
        intensities: Sequence[str] | None = None,
        labels: PathLike | None = None,
        overlays: PathLike | None = None,
        outlines: PathLike | None = None,
        bom: bool = False,
        format: str | None = None,
        dtype: DTypeLike = None,
        volume: bool = False,
        axes: str | None = None,
        indices: bool = False,
        stack: str | None = None,
        overwrite: bool = False,
        resume: bool = False,
        max_pixels: int | None = None,
        memory_limit: MemoryLimit = None,
        client: "Client | None" = None,
        devices: Devices = None,
        progress: bool = False,
        profile: bool = False,
        **settings: Any,
    ) -> TableReport:
        """Measure the objects in image files, and write a row for each to a CSV or Parquet table.

        The pipeline gives a mask, which is labelled, or labels. The `properties` of `region_table`
        are taken on the file's own pixels, in each channel and in its physical units. `labels` is a
        folder for the label images, in `format` and `dtype`, `overlays` one for pictures with
        outlines, and `outlines` one for GeoJSON. `intensities` names the inputs or values to
        measure in place of the first input. Each other result is a set of objects. `bom` begins a
        CSV table with the byte-order mark that Excel needs to read it as UTF-8. All else is as in
        `run`.
        """
        with loading():
            from gpuops.jobs import job
            from gpuops.jobs.measuring import table_job

        with named("Pipeline.measure"), on_devices(devices, client is not None):
            measured = _checked_names(intensities)
            task = job.checked_task(
                self._for_use(settings, measured),
                format_name=format,
                dtype=dtype,
                volume=volume,
                axes=axes,
                indices=indices,
                stack=stack,
                max_pixels=max_pixels,
                memory_limit=memory_limit,
                properties=checked_properties(properties, has_image=True),
                intensities=measured,
            )
            places = table_job.Places.of(table, labels, overlays, outlines, bom)
            batch = job.Batch.of(
                task, inputs, others, sample, overwrite, resume, client, progress, profile
            )
            return table_job.measure(task, batch, places)


def _checked_names(intensities: object) -> tuple[str, ...]:
    names = [intensities] if isinstance(intensities, str) else intensities or ()
    if not (isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)):
        raise BadType(f"intensities must be a list of names, not {checks.shown(intensities)}")
    return tuple(dict.fromkeys(names))


def compile(function: Callable[..., Any]) -> Pipeline:
    """Make a `Pipeline` of a function. Positional parameters are images, and keyword-only settings.

    The function is traced once for each set of shapes, dtypes and settings. Its images take
    operators, Python's arithmetic, ufuncs, `where` and basic indexing. It returns an image, or a
    tuple or dict of them. An array that it reads from elsewhere is taken as it is at that time.

    >>> @gpuops.compile
    ... def spots(image, flat, *, level=2):
    ...     return gpuops.label(image / flat > level)
    >>> spots([9, 1, 9], [1, 1, 3])
    array([1, 0, 2], dtype=int32)
    """
    if isinstance(function, functools.partial) and not function.args:
        return Pipeline(functools.partial(compile(function.func), **function.keywords))
    with named("compile"):
        pipeline = Pipeline(Step(Compiled(function), {}))  # type: ignore[arg-type]
    return functools.update_wrapper(pipeline, function, updated=())  # type: ignore[return-value]
