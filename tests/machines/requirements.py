"""Prints what the short suite needs: python requirements.py lowest|newest"""

import sys
import tomllib
from pathlib import Path

EXTRAS = ["dask", "ndimage", "parquet", "zarr"]
FOR_THE_TESTS = ["hypothesis", "pytest", "pytest-xdist"]


def main(versions):
    text = (Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    groups = [project["dependencies"], *(project["optional-dependencies"][name] for name in EXTRAS)]
    for requirement in (each for group in groups for each in group):
        print(requirement.replace(">=", "==") if versions == "lowest" else requirement)
    print(*FOR_THE_TESTS, sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
