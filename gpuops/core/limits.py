"""The largest requests that gpuops accepts. Anything beyond is refused before work starts."""

# Kernels index within one image by 32-bit integers. A batch may hold any number of images.
IMAGE_PIXELS = 2_000_000_000
OUTPUT_ELEMENTS = 2**36

WINDOW_SIDE = 2**17 + 1
# Boxes that are filtered one axis at a time are bound by WINDOW_SIDE alone.
WINDOW_TAPS = 2**24
SIGMA = 10_000.0
DERIVATIVE_ORDER = 16
DIFFUSION_TIME = 100_000.0
ITERATIONS = 100_000
# Keeps a difference divided by sigma_range within float32.
SIGMA_RANGE = (1e-30, 1e30)
SPACING = (1e-30, 1e30)
RADIUS = (1e-6, 1e12)
BINS = 2**24
CLASSES = 64
# Pixels, with a frame of one, times the neighbours that follow each.
PULSE_EDGES = 2**31 - 1

# For output distributions.
SMOOTHER_SIZE = 1000
SMOOTHER_AXES = 4

PIPELINE_STEPS = 256
PIPELINE_CHARACTERS = 100_000
PIPELINE_NESTING = 16
RECIPE_IMAGES = 64  # its inputs, and its outputs
FILE_PIXELS = 2**30
THREADS = 1024
