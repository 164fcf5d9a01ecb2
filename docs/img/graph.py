"""Draw the model's graph for docs/model.md: `python docs/img/graph.py`."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch, FancyBboxPatch, Rectangle, Wedge

INK, GREY, SEEN, RADIUS = "#1c2530", "#5c6773", "#b9d7ea", 0.42

# Each node's place, symbol, kind and meaning.
NODES = {
    "pi": (1.3, 3.5, r"$\pi^{(g)}$", "drawn", "cause fractions"),
    "rho": (3.6, 7.1, r"$\rho_{c\ell}$", "drawn", "chance of\na change"),
    "s": (3.6, 5.3, r"$s_{cu}$", "drawn", "change, or not"),
    "alpha": (6.4, 5.3, r"$\alpha^{(c,u)}$", "drawn", "size of\nthe change"),
    "lambda": (5.0, 3.5, r"$\lambda^{(c,g)}$", "derived", "class weights"),
    "gamma": (9.9, 5.3, r"$\gamma^{(u)}_{jk}$", "drawn", "increment"),
    "beta": (9.9, 3.5, r"$\beta^{(c)}_{jk}$", "derived", "profile logit"),
    "Y": (1.3, 1.25, r"$Y_i$", "partly seen", "cause"),
    "Z": (5.0, 1.25, r"$Z_i$", "drawn", "class"),
    "X": (9.9, 1.25, r"$X_{ij}$", "seen", "answer"),
}
CONSTANTS = {"d": (1.3, 5.0, "$d$"), "ab": (2.0, 7.1, "$a, b$"), "tau": (6.4, 7.1, r"$\tau$")}
CONSTANTS |= {"tau_star": (9.9, 7.1, r"$\tau^*$")}
EDGES = "d-pi ab-rho rho-s tau-alpha s-lambda alpha-lambda tau_star-gamma gamma-beta pi-Y Y-Z lambda-Z Z-X beta-X Y-X"

# Each plate's corners, and what it repeats over.
PLATES = [
    (0.3, 2.55, 3.45, 4.1, "domains $g$"),
    (2.75, 6.2, 5.6, 7.7, r"causes $c$, levels $\ell$"),
    (2.75, 4.4, 8.4, 5.9, "$c$, domain nodes $u$"),
    (4.0, 2.55, 8.4, 4.1, "causes $c$, domains $g$"),
    (9.0, 4.4, 13.0, 5.9, "cause nodes $u$, $j$, $k$"),
    (9.0, 2.55, 13.0, 4.1, "causes $c$, symptoms $j$, classes $k$"),
    (0.3, -0.25, 13.0, 2.15, "deaths $i$"),
    (9.0, 0.3, 12.7, 1.9, "symptoms $j$"),
]

figure = Figure(figsize=(9.4, 6.3))
axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 13.3), ylim=(-1.05, 7.85), aspect="equal")
axes.set_axis_off()


def node(x: float, y: float, kind: str, radius: float = RADIUS) -> None:
    style = {"edgecolor": INK, "facecolor": SEEN if kind == "seen" else "white", "linewidth": 1.2}
    if kind == "derived":
        axes.add_patch(Rectangle((x - radius, y - radius), 2 * radius, 2 * radius, **style))
    else:
        axes.add_patch(Circle((x, y), radius, **style))
    if kind == "partly seen":
        axes.add_patch(Wedge((x, y), 0.97 * radius, 90, 270, facecolor=SEEN))


for left, bottom, right, top, over in PLATES:
    box = (left, bottom), right - left, top - bottom, "round,pad=0,rounding_size=0.12"
    axes.add_patch(FancyBboxPatch(*box, fill=False, edgecolor=GREY, linewidth=0.8))
    axes.text(right - 0.1, bottom + 0.08, over, ha="right", va="bottom", size=9, color=GREY)
for x, y, symbol, kind, meaning in NODES.values():
    node(x, y, kind)
    axes.text(x, y, symbol, ha="center", va="center", size=13, color=INK)
    axes.text(x + RADIUS + 0.1, y + 0.24, meaning, va="center", size=9.5, color=INK)
for x, y, symbol in CONSTANTS.values():
    axes.text(x, y, symbol, ha="center", va="center", size=13, color=INK)
for edge in EDGES.split():
    start, end = ((NODES | CONSTANTS)[name][:2] for name in edge.split("-"))
    gaps = {"shrinkA": 15 if edge.split("-")[0] in CONSTANTS else 22, "shrinkB": 27 if "-lambda" in edge else 22}
    bend = f"arc3,rad={0.24 * (edge == 'Y-X')}"
    axes.add_patch(
        FancyArrowPatch(start, end, arrowstyle="-|>", mutation_scale=13, color=INK, connectionstyle=bend, **gaps)
    )
KEY = {"seen": "observed", "partly seen": "observed if labelled", "drawn": "unknown", "derived": "set by its parents"}
for x, (kind, meaning) in zip((1.3, 3.7, 7.2, 9.6), KEY.items(), strict=True):
    node(x, -0.68, kind, 0.16)
    axes.text(x + 0.3, -0.68, meaning, va="center", size=9.5, color=INK)
figure.savefig(Path(__file__).with_name("graph.png"), dpi=140)
