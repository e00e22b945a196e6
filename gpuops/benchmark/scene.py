"""A test picture that needs no files."""

import numpy as np
from numpy.typing import NDArray


def scene(height: int = 480, width: int = 640) -> NDArray[np.uint8]:
    """Hills, a house, a moon and stars, under grain and specks. The same at every call."""
    random = np.random.default_rng(0)
    y, x = np.ogrid[0 : 1 : height * 1j, 0 : 4 / 3 : width * 1j]
    image = 40 + 90 * y + 0 * x
    for row, column, radius in random.uniform((0.03, 0.03, 0.003), (0.45, 1.3, 0.012), (28, 3)):
        image = image + 170 * np.exp(-(((y - row) ** 2 + (x - column) ** 2) / radius**2))
    image[(y - 0.22) ** 2 + (x - 1.05) ** 2 < 0.11**2] = 230
    image[y > 0.62 + 0.07 * np.sin(5 * x)] = 60
    image[y > 0.82 + 0.05 * np.sin(7 * x + 2)] = 30
    image[(abs(x - 0.4) < 0.17) & (abs(y - 0.72) < 0.12)] = 165
    image[(y < 0.6) & (y - 0.42 > 0.8 * abs(x - 0.4))] = 20
    image[(abs(abs(x - 0.4) - 0.08) < 0.035) & (abs(y - 0.69) < 0.04)] = 245
    image = image + random.normal(0, 7, image.shape)
    specks = random.random(image.shape)
    image[specks < 0.005], image[specks > 0.995] = 0, 255
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)
