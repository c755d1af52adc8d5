"""Folders of a control and of a treatment that halves the spots' light."""

import re
from html.parser import HTMLParser

import numpy as np

from benchmarks._spots import Field
from napari_hessian_deconv import Channel, Metadata, write_image

FIELD = Field("experiment", 8, 0.07, side=84)
METADATA = Metadata(
    "YX",
    {"Y": 0.07, "X": 0.07},
    channels=(Channel("GFP", 520),),
    numerical_aperture=1.3,
    immersion_index=1.515,
    modality="widefield",
)
FILES = ("control/cell1", "control/cell2", "treated/cell1", "treated/day two/cell2")


def write_experiment(folder):
    """The last file is overexposed in a corner."""
    for seed, name in enumerate(FILES):
        spots = FIELD.light(seed)[0] - FIELD.background
        image = FIELD.record(FIELD.background + spots * (6 if "control" in name else 3), seed)
        if name == FILES[-1]:
            down, across = np.ogrid[-40:44, -70:14]
            bright = 6000 * np.exp(-(down**2 + across**2) / 30)
            image = np.minimum(image + 2 * np.random.default_rng(0).poisson(bright), 4095)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_image(folder / f"{name}.ome.tif", image, METADATA, dtype="uint16")
    return folder


class Page(HTMLParser):
    """A report as a browser takes it."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.pictures, self.headings, self.text = [], [], [], ""
        self.source = path.read_text("utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.pictures += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"
        if self.tags[-1:] == ["h3"] and ".tif" in data:
            self.headings.append(data)

    def numbers(self, pattern):
        return [float(one) for one in re.findall(pattern, self.text)]
