"""`Pipeline`: the public face of `pipelines`, for arrays, and of `jobs`, for files."""

import functools
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from gpuops.backends.choice import Devices, on_devices
from gpuops.core import checks, limits
from gpuops.core.arrays import Array
from gpuops.core.docstrings import documented
from gpuops.core.dtypes import DTypeLike
from gpuops.core.errors import BadType, BadValue, Refusal, named, suggestion
from gpuops.core.host.forking import loading
from gpuops.core.host.storage import PathLike
from gpuops.jobs import dispatch
from gpuops.jobs.parameters import SHARED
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
    @documented(SHARED)
    def parse(cls, text: str) -> "Pipeline":
        """Read steps joined by `|` or by line breaks, or a recipe with names and arithmetic.

        Parameters
        ----------
        text
            The steps, or the recipe.

        Returns
        -------
        Pipeline
            The steps, checked and ready to call.

        See Also
        --------
        compile

        Examples
        --------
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
        """The steps, with each setting given to the compiled functions that have it."""
        known = [name for step in self._steps if step.recipe for name in step.recipe.settings]
        for name in settings:
            if name not in known:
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
        """An image for each input. Those that are given by name are taken from the keywords."""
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

    @documented(SHARED)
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

        A large image is cut into tiles. The result equals the uncut one, but for the rounding of
        very long sums and of the FFT. A Dask array gives a lazy one, unless there is an `out`.

        Parameters
        ----------
        array
            The first input.
        others
            The further inputs by name.
        axes : int, str or sequence
            The filtered axes, for every step that names none.
        out
            Where the result goes. For several results it is a dict or a tuple.

        Returns
        -------
        array
            The result, or `out`. Several results come as a tuple or a dict.

        See Also
        --------
        Pipeline.run, Pipeline.stream

        Examples
        --------
        >>> gpuops.Pipeline.parse("dilation(3)").map(np.array([0, 7, 0, 0]), memory_limit="1MB")
        array([7, 7, 7, 0])
        """
        with named("Pipeline.map"), on_devices(devices, client is not None):
            images = [array, *chain.in_order(others, self.inputs, _HOW_TO_GIVE).values()]
            in_parts = dispatch.InParts(out, memory_limit, client)
            return dispatch.results_of(self._for_use(settings), images, axes, in_parts)

    @documented(SHARED)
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

        The keys are the paths within the input, or the indices. A result has the steps' own dtype,
        is ready on the caller's stream, and is the caller's to keep. A batch ends early where the
        results' shape or dtype changes.

        Parameters
        ----------
        source : paths or arrays
            What `run` takes, an array whose first axis is the batch, or any iterable of arrays.
        batch_size
            The most images in a batch.
        shuffle
            The seed of a random order.
        errors
            Whether an input that fails raises with its name, or is left out.
        axes
            The filtered axes of one image. As letters, it names those of files that do not.

        Returns
        -------
        generator
            Pairs of a list of keys and a batch.

        See Also
        --------
        Pipeline.run, Pipeline.map

        Examples
        --------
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

    @documented(SHARED)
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

        The steps run one at a time, and so take longer than they do together.

        Parameters
        ----------
        image : path, Image or array
            The first input.
        path : path
            Where the picture is saved.
        others
            The further inputs by name.
        axes : int, str or sequence
            The filtered axes, for every step that names none.

        Returns
        -------
        Preview
            The steps with their results, which a notebook shows as a picture.

        See Also
        --------
        Pipeline.run, explain

        Examples
        --------
        >>> _ = gpuops.Pipeline.parse("erosion(3) | binarize(0.5)").preview(np.eye(9), "steps.png")
        """
        with loading():
            from gpuops.jobs.previews import preview_of

        with named("Pipeline.preview"):
            images = [image, *chain.in_order(others, self.inputs, _HOW_TO_GIVE).values()]
            found = preview_of(self._with_settings(settings), images, axes)
        if path is not None:
            found.save(path)
        return found

    @documented(SHARED)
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

        Results keep their input's format, depth and meaning. A file that fails is listed in the
        report, and the others go on.

        Parameters
        ----------
        output_folder : path
            Where the results go. Several results get a folder each. One input may go to a file's
            name.

        Returns
        -------
        Report
            What became of each file.

        See Also
        --------
        Pipeline.measure, Pipeline.stream, read

        Examples
        --------
        >>> gpuops.write("in/a.png", np.eye(9, dtype="uint8"))
        []
        >>> gpuops.Pipeline.parse("median_filter(3)").run("in", "out").ok
        True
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

    @documented(SHARED)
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
        are taken on the file's own pixels, in each channel and in its physical units. Each other
        result is a set of objects.

        Parameters
        ----------
        table : path
            The CSV or Parquet file to write.
        properties
            What to measure, by the names of `region_table`.
        intensities
            The inputs or values to measure, in place of the first input.
        labels : path
            A folder for the label images.
        overlays : path
            A folder for pictures with outlines.
        outlines : path
            A folder for GeoJSON.
        bom
            Whether a CSV table begins with the byte-order mark that Excel needs to read UTF-8.

        Returns
        -------
        TableReport
            What became of each file, and how many objects there were.

        See Also
        --------
        Pipeline.run, region_table

        Examples
        --------
        >>> gpuops.write("in/a.png", np.eye(9, dtype="uint8"))
        []
        >>> gpuops.Pipeline.parse("binarize(0)").measure("in", "objects.csv").ok
        True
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


@documented()
def compile(function: Callable[..., Any]) -> Pipeline:
    """Make a `Pipeline` of a function. Positional parameters are images, and keyword-only settings.

    The function is traced once for each set of shapes, dtypes and settings. Its images take
    operators, Python's arithmetic, ufuncs, `where` and basic indexing. It returns an image, or a
    tuple or dict of them. An array that it reads from elsewhere is taken as it is at that time.

    Parameters
    ----------
    function
        The function to trace.

    Returns
    -------
    Pipeline
        It is called as the function is, and also runs on files and in tiles.

    See Also
    --------
    Pipeline.parse, explain

    Examples
    --------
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
