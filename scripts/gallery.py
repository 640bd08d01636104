"""Runs the demos, and writes docs/gallery.md and its pictures. Usage: gallery.py [NAME...]

With names, only those demos are run. A demo's entry is its docstring's first paragraph and the pictures that it saves.
"""

import logging
import re
import runpy
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE, PICTURES = ROOT / "docs/gallery.md", ROOT / "docs/gallery"
DPI, COLOURS = 72, 255  # a full row of panels is then about as wide as the page
SECTIONS = {  # a demo that is not named here goes into a last section
    "Start here": "support_budget sparse_poisson temperature_limit",
    "Whole jobs": "wells treatment",
    "Other equations": "semilinear convection_diffusion actuators cube sphere",
    "Other controls": "boundary_control blowing two_controls heaters",
    "In time": "heat fixed_actuators",
    "Inverse problems": "pollution coefficient conductivity waveform",
    "Switches and materials": "bang_off_bang on_off schedule heat_sink",
    "Solving again": "feedback noise robust",
    "Choosing a penalty": "choosing_beta global_minimum penalties",
}
INTRODUCTION = """# Gallery

Each demo is one file. Copy the nearest one anywhere, and edit it. It takes `-n` for the mesh size, runs
[under MPI](install.md#mpi) too, and saves its picture in `output/`, or in the folder given by `--output`:

```sh
./run demos/temperature_limit.py -n 32
```

In dcocp's own plots red is positive, blue is negative, and grey is a control that is exactly zero.
`./run scripts/gallery.py` redraws this page.
"""


def demos() -> dict[str, Path]:
    """The links in demos/ lead to the paper's scripts, which have a page of their own."""
    return {path.stem: path for path in sorted((ROOT / "demos").glob("*.py")) if not path.is_symlink()}


def entry(name: str) -> str:
    sentence = " ".join(re.split(r'\n\n|"""', demos()[name].read_text().removeprefix('"""'))[0].split())
    pictures = [f"![{name}](gallery/{path.name})\n" for path in sorted(PICTURES.glob(f"{name}.*"), reverse=True)]
    return "\n".join([f"**[{name}.py](../demos/{name}.py).** {sentence}\n", *pictures])


def page() -> str:
    sections = {title: [name for name in names.split() if name in demos()] for title, names in SECTIONS.items()}
    sections["More"] = [name for name in demos() if name not in " ".join(SECTIONS.values()).split()]
    titles = [title for title in sections if sections[title]]
    parts = [INTRODUCTION, " · ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in titles) + "\n"]
    for title in titles:
        parts += [f"## {title}\n", *map(entry, sections[title])]
    return "\n".join(parts)


def draw(name: str) -> None:
    from matplotlib import pyplot
    from PIL import Image, ImageSequence

    with tempfile.TemporaryDirectory() as folder, pyplot.rc_context({"savefig.dpi": DPI}):
        sys.argv = [name, "--output", folder]
        runpy.run_path(str(demos()[name]), run_name="__main__")
        PICTURES.mkdir(exist_ok=True)
        picture = Image.open(Path(folder) / f"{name}.png").convert("RGB")
        picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2).save(PICTURES / f"{name}.png", optimize=True)
        for film in Path(folder).glob(f"{name}.gif"):
            frames = [frame.convert("RGB") for frame in ImageSequence.Iterator(Image.open(film))]
            palette = frames[len(frames) // 2].quantize(COLOURS // 4, Image.Quantize.MAXCOVERAGE, kmeans=2)
            first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
            first.save(PICTURES / film.name, save_all=True, append_images=rest, optimize=True, loop=0)
    pyplot.close("all")
    logging.getLogger("dcocp").setLevel(logging.NOTSET)


if __name__ == "__main__":
    names = sys.argv[1:] or list(demos())
    if unknown := set(names) - set(demos()):
        sys.exit(f"There is no demo {min(unknown)!r}. The demos are {', '.join(demos())}.")
    for name in names:
        draw(name)
    PAGE.write_text(page())
