"""Writes docs/gallery.md and draws its pictures."""

import numpy as np
import skimage.data
from make_figures import DOCS, save, show
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import gpuops
from gpuops.footprints import disk

INTRODUCTION = """# Gallery

<!-- Written by docs/make_gallery.py. Run `make figures` to update it. -->

Each picture is titled with the [pipeline](pipelines.md) or the call that made it from the first of
its row. The [reference](operators.md) explains the operators."""
CREDITS = """*Photographs, as shipped with scikit-image: horse by Andreas Preuss (CC0); camera by
Lav Varshney (CC0); cell by Paul Müller and others (CC0); retina by Mikael Häggström (CC0); colonic
glands from the Center for Microscopy and Molecular Imaging (no known restrictions); coffee by
Rachel Michetti (CC0); Hubble's deep field by NASA (public domain).*"""
COLUMNS = 4


def steps(image, *texts, **options):
    return {text: gpuops.Pipeline.parse(text)(image, **options) for text in texts}


def shapes():
    horse = ~skimage.data.horse()
    skeleton = gpuops.skeletonize(horse)
    grown = gpuops.dilation(skeleton, footprint=disk(1), iterations=12, mask=horse)
    corners = gpuops.hit_or_miss(horse, [[0, 0], [0, 1]])
    return {
        "a mask": horse,
        "skeletonize": horse + 2 * gpuops.dilation(skeleton, 2),
        "that | dilation(iterations=12, mask=...)": horse + 2 * grown,
        "hit_or_miss([[0, 0], [0, 1]])": horse + 2 * gpuops.dilation(corners, 3),
    }


def thresholds():
    cell, camera = skimage.data.cell()[250:500, 300:550], skimage.data.camera()[50:350, 100:400]
    classes = np.digitize(camera, gpuops.multi_otsu(camera, 4), right=True)
    return {
        "a cell": cell,
        **steps(cell, "binarize(li)", "binarize(triangle)", "binarize(yen)"),
        "a photograph": camera,
        "the classes of multi_otsu(4)": classes,
        **steps(camera, "quantize(6, dtype=uint8) | mode_filter(7)", "standardize | clip(-1, 1)"),
    }


def colours():
    coffee, glands = skimage.data.coffee()[:, 100:500], skimage.data.immunohistochemistry()
    lab, stains = gpuops.rgb_to_lab(coffee), gpuops.separate_stains(glands)
    return {
        "a photograph": coffee,
        "rgb_to_lab: L*": lab[..., 0],
        "rgb_to_lab: a*": lab[..., 1],
        "lab_to_rgb with a* negated": gpuops.lab_to_rgb(lab * (1, -1, 1)),
        "a stained section": glands,
        **{
            f"separate_stains: {name}": stains[..., at].clip(0, 0.12)
            for at, name in enumerate(("haematoxylin", "eosin", "DAB"))
        },
    }


def structures():
    camera, retina = (
        skimage.data.camera()[50:350, 100:400],
        skimage.data.retina()[450:950, 350:850, 1],
    )
    ridges = "ridge_filter([2, 4], dark=true)", "invert | ridge_filter(3, method=sato)"
    return {
        "a photograph": camera,
        **steps(camera, "local_deviation(5)", "local_entropy(9)", "difference_of_gaussians(1, 4)"),
        "a retina": retina,
        "hessian_eigenvalues(3): the first": gpuops.hessian_eigenvalues(retina, 3)[0],
        **steps(retina, *ridges),
    }


def restoration():
    camera = skimage.data.camera()[80:280, 160:360]
    noisy = camera + np.random.default_rng(0).normal(0, 18, camera.shape)
    psf = disk(3) / disk(3).sum()
    blurred = gpuops.convolve(camera, psf)
    weighted = "median_filter(weights=[[1,2,1],[2,3,2],[1,2,1]])"
    panels = {
        "noisy": noisy,
        **steps(noisy, "non_local_means(20)", "denoise_tv(14)", weighted),
        "blurred by a disk": blurred,
        "richardson_lucy(psf, iterations=40)": gpuops.richardson_lucy(blurred, psf, iterations=40),
        **steps(blurred, "root_median(5)", "haar_smooth(2)"),
    }
    return {
        f"{title}\nssim {gpuops.ssim(image, camera):.2f}": image.clip(0, 255)
        for title, image in panels.items()
    }


def draw_blobs():
    field = gpuops.rgb_to_gray(skimage.data.hubble_deep_field()[:260, :800])
    table = gpuops.find_blobs(field, [2, 3, 4, 6, 8, 11], threshold=25)
    figure = Figure((12, 4.3), layout="constrained")
    axis = figure.subplots()
    show(axis, "find_blobs([2, 3, 4, 6, 8, 11], threshold=25)", field)
    for y, x, sigma, _ in zip(*table.values(), strict=True):
        axis.add_patch(Circle((x, y), 1.4 * sigma + 2, fill=False, color="#e69f00"))
    save(figure, "gallery_blobs.jpg")


def draw(panels, name):
    rows = len(panels) // COLUMNS
    figure = Figure((14, 3.7 * rows), layout="constrained")
    for axis, (title, image) in zip(
        figure.subplots(rows, COLUMNS).flat, panels.items(), strict=True
    ):
        show(axis, title, image)
    save(figure, name, dpi=75)


SECTIONS = {
    "Shapes": shapes,
    "Thresholds and tones": thresholds,
    "Colours": colours,
    "Texture and ridges": structures,
    "Restoration": restoration,
}


def page():
    names = {title: panels.__name__ for title, panels in SECTIONS.items()} | {"Blobs": "blobs"}
    sections = (
        f"## {title}\n\n![{title}](figures/gallery_{name}.jpg)" for title, name in names.items()
    )
    signals = "The [LULU page](lulu.md#beside-other-smoothers) shows the smoothers of signals."
    return "\n\n".join([INTRODUCTION, *sections, signals, CREDITS]) + "\n"


if __name__ == "__main__":
    for panels in SECTIONS.values():
        draw(panels(), f"gallery_{panels.__name__}.jpg")
    draw_blobs()
    (DOCS / "gallery.md").write_text(page(), "utf-8")
