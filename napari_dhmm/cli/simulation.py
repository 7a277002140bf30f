"""The sub-command that makes data with a known answer, to learn with and to plan an experiment."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import DhmmError
from .options import Overwrite, require_new

_PAPER_S = (5.8, 9.9)
_FLOW_PN = 0.3


def _option(panel: str, metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, **limits)


def _numbers(text: str, option: str, example: str, meaning: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(":")]
    except ValueError:
        numbers = []
    if len(numbers) != example.count(":") + 1 or any(map(math.isnan, numbers)):
        raise DhmmError(f"{option} cannot be '{text}'. Give {meaning} in s, as in {example}.")
    return numbers


def simulate(
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="A .csv for traces or a .tif for a DIC movie. The truth goes beside it."),
    ],
    duration: Annotated[float, _option("Recording", "S", "Length in seconds.", min=0.1, max=1e7)] = 600,
    beads: Annotated[int, _option("Recording", "N", "Tethered beads.", min=0, max=20_000)] = 3,
    stuck: Annotated[int, _option("Recording", "N", "Stuck beads.", min=0, max=20_000)] = 1,
    frame_rate: Annotated[
        float | None, _option("Recording", "HZ", "Frames per second. Default 25.", min=1, max=5000)
    ] = None,
    progressive: Annotated[
        bool, typer.Option("--progressive", help="One position per frame, not two fields.", rich_help_panel="Recording")
    ] = False,
    noise: Annotated[float, _option("Recording", "SD", "Grey levels in a movie; nm in a table.", min=0)] = 3.0,
    tau_lf: Annotated[
        float | None, _option("Molecule", "S", "Loop formation time; inf gives an unlooped control. Default 5.8.")
    ] = None,
    tau_lb: Annotated[
        float | None, _option("Molecule", "S", "Loop breakdown time; inf gives a looped control. Default 9.9.")
    ] = None,
    bead_size: Annotated[
        float | None, _option("Molecule", "NM", "The bead's diameter. Default 480.", min=40, max=3000)
    ] = None,
    dna_length: Annotated[
        float | None, _option("Molecule", "BP", "Of the whole tether. Default 3477.", min=200, max=5e4)
    ] = None,
    loop_length: Annotated[
        float | None, _option("Molecule", "BP", "What a loop takes from that. Default: two thirds of it.", min=1)
    ] = None,
    model: Annotated[
        str | None,
        _option(
            "Molecule",
            "FILE",
            "Draw from this model file or beausang2007, not a physical tether. A result folder also gives its rates.",
        ),
    ] = None,
    change: Annotated[
        list[str] | None, _option("Protocol", "S:TAU_LF:TAU_LB", "New lifetimes from this time on. Repeatable.")
    ] = None,
    flow: Annotated[str | None, _option("Protocol", "S:S", "A flow pushes the beads between these times.")] = None,
    dormant: Annotated[float, _option("Protocol", "S", "Each tether first waits about this long.", min=0)] = 0,
    cut_after: Annotated[
        float | None, _option("Protocol", "S", "Mean looped time until a tether is cut, and its bead leaves.", min=0.01)
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same file.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Simulated traces or a simulated movie, with the truth."""
    import numpy as np

    from ..raw_tracks import EVEN_FIRST, PROGRESSIVE
    from ..simulate.files import saved_model, truth_file, write_simulation
    from ..simulate.protocol import awake_between, with_loss
    from ..simulate.scene import make_scene
    from ..simulate.tether import Tether
    from .display import progress_display, say

    require_new(out, overwrite)
    require_new(truth_file(out), overwrite)
    if model and (frame_rate or bead_size or dna_length or loop_length or flow):
        raise DhmmError(
            "A --model fixes the bead, the DNA and the frame rate, and has no flow. Leave out one or the other."
        )
    steps, rates_per_s, lifetimes_s = saved_model(model) if model else (None, None, None)
    length_bp = dna_length or Tether.length_bp
    looped_bp = length_bp - loop_length if loop_length else length_bp * Tether.looped_bp / Tether.length_bp
    if looped_bp < 100:
        raise DhmmError(
            f"That loop leaves {looped_bp:.0f} bp of the DNA free. Give a shorter one, which leaves 100 at least."
        )
    changes = [_numbers(text, "--change", "700:3:4", "the time and both lifetimes") for text in change or ()]
    on_s, off_s = _numbers(flow, "--flow", "240:280", "its start and its end") if flow else (0, math.inf)
    usual_lf_s, usual_lb_s = lifetimes_s or _PAPER_S
    tether = Tether(
        usual_lf_s if tau_lf is None else tau_lf,
        usual_lb_s if tau_lb is None else tau_lb,
        length_bp,
        round(looped_bp),
        bead_size / 2 if bead_size else Tether.bead_radius_nm,
        changes=[(time_s, tau_lf_s, tau_lb_s) for time_s, tau_lf_s, tau_lb_s in changes],
        flow_pn=_FLOW_PN if flow else 0.0,
        flow_during_s=(on_s, off_s),
    )
    kinds, rng = ["looping"] * beads + ["stuck"] * stuck, np.random.default_rng([seed, 2])
    scene = make_scene(
        kinds,
        duration,
        tether=[awake_between(tether, wait_s) for wait_s in rng.exponential(dormant, len(kinds))]
        if dormant
        else tether,
        model=steps,
        rates_per_s=rates_per_s,
        dt_s=steps.dt_s if steps else 1 / (frame_rate or 25),
        fields=PROGRESSIVE if progressive or steps else EVEN_FIRST,
        seed=seed,
    )
    with progress_display() as progress:
        truth = write_simulation(with_loss(scene, rng, cut_after) if cut_after else scene, out, noise, seed, progress)
    say(f"Wrote {out} and {truth}")
