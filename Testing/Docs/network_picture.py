"""Draws the diagram of docs/learning.md. It needs matplotlib."""

from pathlib import Path

from matplotlib.figure import Figure

GREY, BLUE, ORANGE = "#e8e8e8", "#cfe2f3", "#fce0bf"


def box(axes, left, right, height, text, colour):
    axes.barh(height, right - left, 0.8, left, color=colour, edgecolor="#555555", linewidth=0.8)
    axes.text((left + right) / 2, height, text, ha="center", va="center")


def arrow(axes, start, end):
    axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": "#333333", "shrinkA": 0, "shrinkB": 0})


def main():
    figure = Figure((8, 4), dpi=100, facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.2, 10.2), ylim=(-0.2, 6.6))
    axes.set_axis_off()

    axes.text(0, 6.2, "For each scan", weight="bold")
    box(axes, 0, 1.2, 4.7, "scan", GREY)
    box(axes, 1.9, 3.7, 5.3, "fusion of\nthe atlases", BLUE)
    box(axes, 4.5, 6.3, 5.3, "learned\ncorrection", BLUE)
    box(axes, 4.5, 6.3, 4.1, "network", ORANGE)
    box(axes, 7, 8.6, 4.7, "vote, by the\nearned shares", GREY)
    box(axes, 9.1, 10, 4.7, "labels", GREY)
    for start, end in (
        ((1.2, 4.9), (1.9, 5.3)),
        ((1.2, 4.5), (4.5, 4.0)),
        ((3.7, 5.3), (4.5, 5.3)),
        ((3.7, 5.0), (4.5, 4.3)),
        ((6.3, 5.3), (7, 4.9)),
        ((6.3, 4.1), (7, 4.5)),
        ((8.6, 4.7), (9.1, 4.7)),
    ):
        arrow(axes, start, end)

    axes.text(0, 2.7, "Once for a library, here of ten atlases", weight="bold")
    for height, name in ((1.8, "first"), (0.7, "second")):
        others = "other " if name == "second" else ""
        box(axes, 0, 4.6, height, f"the {name} U-Net trains\nwithout three {others}atlases", ORANGE)
        box(axes, 4.6, 7.6, height, "is tried on those three,\nwhich sets the shares", GREY)
        box(axes, 7.6, 10, height, "finishes on all ten", ORANGE)
    figure.savefig(Path(__file__).parents[2] / "docs/pictures/network.png")


if __name__ == "__main__":
    main()
