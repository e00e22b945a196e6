"""When CuPy is imported, point it at the simulated device. Loaded by Python at start-up."""

import os
import sys
from importlib import machinery, util


class Redirect:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name == "cupy_backends.cuda.api.runtime":
            return util.spec_from_file_location(
                name, os.path.join(os.environ["VGPU_BUILD"], "runtime.so")
            )
        if name != "cupy" or not (spec := machinery.PathFinder.find_spec(name, path)):
            return None
        load = spec.loader.exec_module

        def load_and_adapt(module):
            import vgpu

            load(module)
            vgpu.adapt(module)

        spec.loader.exec_module = load_and_adapt
        return spec


if "VGPU_BUILD" in os.environ:
    sys.meta_path.insert(0, Redirect)
