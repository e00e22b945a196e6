import numpy as np

from gpuops.benchmark import timing


def test_bench_finds_the_size_from_which_a_device_pays(monkeypatch):
    def modelled(pipeline, array, axes, target):
        fixed, transfer, rate = (0, 0, 10) if target == "numpy" else (40_000, array.size, 1)
        return timing.Timing(
            "", target, array.shape, "", 0, transfer, fixed + rate * array.size, False
        )

    monkeypatch.setattr(timing, "measure", modelled)
    assert timing._pays_from(None, np.zeros((256, 256)), None, "device") == 8192
