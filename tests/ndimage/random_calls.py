"""Seeded calls of scipy.ndimage, with random shapes, dtypes and keywords."""

import inspect

import numpy as np
from scipy import ndimage

DTYPES = ("uint8", "int8", "uint16", "int16", "int32", "uint32", "int64", "float32", "float64")
MODES = ("reflect", "mirror", "nearest", "wrap", "constant", "grid-constant", "grid-wrap")
WARPS = ("affine_transform", "map_coordinates", "rotate", "shift", "zoom")
SHAPES = ((700,), (41, 53), (64, 300), (30, 37, 3), (9, 14, 22), (2, 6, 20, 17))


class Call:
    """The arguments are drawn by the names of a function's parameters."""

    def __init__(self, name, seed):
        self.name, self.random = name, np.random.default_rng([seed, *name.encode()])
        parameters = inspect.signature(getattr(ndimage, name)).parameters
        shapes = {"rotate": SHAPES[1:], "spline": SHAPES[:3]}.get(name.partition("_")[0], SHAPES)
        self.shape = self.pick(*shapes)
        self.ndim = len(self.shape)
        self.arguments = {"input": self.image()}
        count = self.ndim
        if "axes" in parameters and name != "rotate" and self.pick(True, False, False):
            count = self.random.integers(1, self.ndim + 1)
            self.arguments["axes"] = tuple(
                sorted(self.random.choice(self.ndim, count, False).tolist())
            )
        self.count = 1 if "axis" in parameters and name not in ("sobel", "prewitt") else count
        self.sides = tuple(
            self.random.integers(2, (13, 7, 4, 3)[self.count - 1] + 1, self.count).tolist()
        )
        for each, parameter in parameters.items():
            is_drawn = parameter.default is parameter.empty or self.pick(True, False)
            if each not in self.arguments and hasattr(self, each) and (is_drawn or each == "size"):
                self.arguments[each] = getattr(self, each)()
        if "footprint" in self.arguments or "structure" in self.arguments:
            self.arguments.pop("size", None)
        self.avoid_faults_of_scipy()

    def avoid_faults_of_scipy(self):
        """It corrupts memory or is wrong in these calls. test_differences.py has them."""
        given = self.arguments
        if "iterations" in given and "output" in given:
            given["brute_force"] = True
        if self.name == "median" and "labels" in given and "index" in given:
            given["index"] = np.unique(given["labels"]) * 1
        if self.name.startswith(("rank", "median_", "percentile")) and self.ndim == 1:
            given.pop("output", None)
            if "footprint" in given:
                given["size"] = len(given.pop("footprint"))

    def __repr__(self):
        def shown(value):
            return f"<{value.dtype} {value.shape}>" if isinstance(value, np.ndarray) else value

        return f"{self.name}({ {name: shown(each) for name, each in self.arguments.items()} })"

    def run(self, library, convert=np.array):
        """Its result, and the array that it was to fill."""
        given = {
            k: convert(v) if isinstance(v, np.ndarray) else v for k, v in self.arguments.items()
        }
        if isinstance(given.get("output"), str) and given["output"] == "the input":
            given["output"] = given["input"]
        result = getattr(library, self.name)(**given)
        return result, given["output"] if hasattr(given.get("output"), "strides") else None

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def one_or_each(self, draw):
        if self.name.endswith("1d") or self.pick(True, False):
            return draw()
        return [draw() for _ in range(self.count)]

    @property
    def takes_masks(self):
        return self.name.startswith(("binary", "distance", "label"))

    def image(self):
        smooth = ndimage.gaussian_filter(self.random.normal(size=self.shape), 1)
        if self.name == "find_objects":
            return self.labels(False)
        if self.takes_masks:
            return (smooth > self.pick(-0.1, 0.2)).astype(self.pick(bool, bool, "uint8", "float32"))
        dtype = np.dtype(self.pick(*DTYPES))
        if self.name.endswith("magnitude") and dtype.kind == "u":  # whose slopes would wrap
            dtype = np.dtype("int32")
        values = 55 + (smooth / smooth.std()).clip(-1.5, 1.5) * 30  # with flat ground
        if self.name.endswith("position") or self.name == "extrema":
            without_ties = self.random.permutation(values.size).reshape(self.shape)
            return without_ties.astype(self.pick("int32", "float32"))
        return (values - 40 * (dtype.kind != "u")).astype(dtype)

    def output(self):
        subtracts = any(word in self.name for word in ("tophat", "morphological"))
        is_spline = self.name.startswith("spline")
        integers = () if subtracts or is_spline else ("int32", "int64")
        dtype = np.dtype(self.pick("float32", "float64", *integers))
        if self.name in WARPS:
            return dtype
        # SciPy reads the input again in these, after it has written to the output.
        if subtracts or is_spline or self.name.endswith(("laplace", "magnitude", "miss", "label")):
            return self.pick(dtype, np.zeros(self.shape, dtype))
        return self.pick(dtype, np.zeros(self.shape, dtype), "the input")

    def mode(self):
        if self.name in ("gaussian_filter", "uniform_filter", "sobel", "laplace"):
            return self.one_or_each(lambda: self.pick(*MODES[:5]))
        return (
            self.pick(*MODES) if self.name.startswith(("spline", *WARPS)) else self.pick(*MODES[:5])
        )

    def cval(self):
        return self.pick(3, 90, 20.25)

    def axis(self):
        return int(self.random.integers(-self.ndim, self.ndim))

    def size(self):
        return self.sides[0] if self.name.endswith("1d") else self.sides

    def origin(self):
        if self.name.startswith("binary") and "structure" not in self.arguments:
            return self.pick(0, 1)
        found = [int(self.random.integers(-(n // 2), (n + 1) // 2)) for n in self.sides]
        return found[0] if self.count == 1 else found

    def footprint(self):
        mask = self.random.random(self.sides) < 0.7
        mask.flat[:2] = True
        return mask

    def structure(self):
        if self.name in ("label", "binary_fill_holes", "binary_propagation"):
            self.sides = (3,) * self.count
            return ndimage.generate_binary_structure(self.count, self.pick(1, 2, 3))
        if self.takes_masks:
            return self.footprint()
        return self.random.integers(0, 2, self.sides) * 1.0

    def weights(self):
        weights = self.random.integers(0, 4, self.sides) + 0.0
        return self.pick(weights - 1, (weights + 0.3) / (weights + 0.3).sum())

    def sigma(self):
        if self.name == "gaussian_gradient_magnitude":
            return 1.3
        return self.one_or_each(lambda: self.pick(0.6, 1, 2.5))

    def order(self):
        if self.name.startswith("gaussian"):
            return self.one_or_each(lambda: self.pick(0, 1, 2))
        if self.name.startswith("spline"):
            return self.pick(2, 3, 4, 5)
        return self.pick(0, 0, 1, 1, 2, 3, 5)

    def truncate(self):
        return self.pick(2, 3.3)

    def rank(self):
        return self.pick(0, -1, 1, -2)

    def percentile(self):
        return self.pick(10, 50, -20, 100)

    def iterations(self):
        return self.pick(2, 5)

    def mask(self):
        return self.random.random(self.shape) < 0.7

    def border_value(self):
        return 1

    def sampling(self):
        return self.pick(2, self.random.uniform(0.5, 2, self.ndim).tolist())

    def return_indices(self):
        return self.name == "distance_transform_edt"

    def metric(self):
        return self.pick("taxicab", "chessboard")

    def prefilter(self):
        return False

    def coordinates(self):
        shape = self.pick((900,), (20, 31))
        places = np.stack([self.random.uniform(-n, 2 * n, shape) for n in self.shape])
        return self.pick(places, places / 3 + 1, places.astype("float32"), (2 * places).round() / 2)

    def matrix(self):
        tilted = np.eye(self.ndim) + self.random.normal(0, 0.2, (self.ndim, self.ndim))
        return self.pick(tilted, np.diag(tilted).copy(), np.eye(self.ndim)[::-1].copy())

    def offset(self):
        return self.pick(2, self.random.uniform(-9, 9, self.ndim).tolist())

    def output_shape(self):
        return tuple(self.random.integers(3, 25, self.ndim).tolist())

    def shift(self):
        return self.one_or_each(lambda: self.pick(0, 3, -0.5, 2.3))

    def zoom(self):
        return self.one_or_each(lambda: self.pick(1, 2, 0.7, 1.3))

    def grid_mode(self):
        return self.arguments.get("mode", "constant") not in ("constant", "wrap")

    def angle(self):
        return self.pick(90, 17.5, -120.3, 180)

    def reshape(self):
        return False

    def labels(self, is_odd=True):
        labels = ndimage.label(self.random.random(self.shape) < 0.3)[0] % 40
        odd = [labels * 10**7 - 10**7, labels / 2, labels > 0] * is_odd
        return self.pick(labels, labels.astype("uint8"), labels.astype("int64"), *odd)

    def index(self):
        occurring = np.unique(self.arguments.get("labels", 1)) * 1
        return self.pick(occurring[1:], occurring[::-1].tolist(), occurring[-1].item(), [1, 77, 1])

    def max_label(self):
        return self.pick(5, 60)
