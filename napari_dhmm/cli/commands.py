"""The sub-commands."""

from pathlib import Path
from typing import Annotated

import typer

from .. import __version__
from ..errors import DhmmError, missing_extra
from ..settings import Settings, input_files
from .options import Overwrite, as_typed, require_new, with_settings
from .simulation import simulate

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_ALL = ("Input", "Tracking", "Traces", "Kinetics", "Physics", "Report")
Out = Annotated[Path, typer.Option(metavar="DIR", help="The result folder.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"napari-dhmm {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """DNA looping kinetics from tethered particle movies."""


def _single(source: Path, out: Path, settings: Settings, overwrite: bool, stage: str) -> None:
    from ..analysis import CHECKPOINTS
    from ..io.result_folder import folder as result_folder
    from ..io.result_folder.lock import claimed
    from ..pipeline import run as pipeline
    from ..pipeline.carrying_over import carried_options
    from .display import progress_display, say, show

    if carried := carried_options(source, settings):
        say(f"Carried over from that result: {as_typed(carried)}")
    result_folder.require_writable(out, overwrite, [source, *input_files(settings)])
    with claimed(out), progress_display() as progress:
        # Tracking is checkpointed in the folder until the result is there.
        analysis = getattr(pipeline, stage)(source, settings, progress=progress, checkpoints=out / CHECKPOINTS)
        progress("Writing the result", 0, 1)
        analysis.save(out, overwrite=overwrite)
        result_folder.discard(out / CHECKPOINTS)
    show(analysis)
    say(f"Wrote {out / ('report.html' if analysis.fitted else 'tracks.csv')}")


@app.command()
@with_settings(*_ALL)
def analyze(
    settings: Settings,
    inputs: Annotated[list[Path], typer.Argument(help="Movies, track tables, or one sheet that lists them.")],
    out: Out,
    overwrite: Overwrite = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler.")] = None,
) -> None:
    """From movies or track tables to lifetimes, states and a report."""
    from ..study.jobs import Job, read_study_sheet
    from .display import progress_display, say, show_study

    def note(text: str) -> None:
        say(f"Note: {text}", warning=True)

    sheet = read_study_sheet(inputs[0], note) if len(inputs) == 1 else None
    if len(inputs) == 1 and not sheet and not scheduler:
        if settings.kd and not settings.period:
            note("--kd is for a study or periods of several concentrations, and is not used.")
        if settings.reference:
            note("--reference is for a study of several conditions, and is not used.")
        return _single(inputs[0], out, settings, overwrite, "analyze")
    from ..study.summary import what_was_read
    from ..study.whole import run_whole

    jobs = sheet or [Job(path) for path in inputs]
    with progress_display() as progress:
        finished = run_whole(
            jobs,
            settings,
            out,
            sheets=inputs,
            overwrite=overwrite,
            progress=progress,
            scheduler=scheduler,
            note=note,
            done=say,
        )
    if finished.tables:
        show_study(finished.tables, finished.pooled)
        for text in what_was_read(finished.outcomes):
            say(text)
        say(f"Wrote {out / 'report.html'}")
    if failed := sum(bool(outcome.error) for outcome in finished.outcomes):
        raise DhmmError(
            f"{failed} of {len(finished.outcomes)} recordings failed, as listed. "
            "Mend them and run the same command again."
        )


@app.command()
@with_settings("Input", "Tracking", "Traces")
def track(
    settings: Settings,
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A movie or a track table.")],
    out: Out,
    overwrite: Overwrite = False,
) -> None:
    """Stop after tracks.csv, beads.csv and drift.csv."""
    _single(source, out, settings, overwrite, "track")


@app.command()
@with_settings(*_ALL)
def view(
    settings: Settings,
    source: Annotated[Path | None, typer.Argument(metavar="[INPUT | RESULT_DIR]", help="What to open.")] = None,
) -> None:
    """Open napari with the docks."""
    from ..io.sources import existing

    if source:
        existing(source)
    try:
        from ..gui.launch import launch
    except ImportError as error:
        raise missing_extra("The viewer", "qt") from error
    launch(source, settings)


@app.command()
@with_settings(
    "Input",
    "Tracking",
    "Kinetics",
    without=(
        *("start", "end", "model", "states", "dwell_kinds", "dead_time"),
        *("pooling", "change_points", "protein_added", "period"),
    ),
)
def calibrate(
    settings: Settings,
    out: Annotated[Path, typer.Option(metavar="FILE.json", help="The model file, for --model.")],
    controls: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[UNLOOPED LOOPED]", help="The two controls, if not given as options."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """The paper's step models, from an unlooped and a looped control."""
    from ..pipeline.controls import calibrated_model, read_control
    from .display import progress_display, say

    sources = controls or [Path(name) for name in (settings.control, settings.looped_control) if name]
    if len(sources) != 2:
        raise DhmmError("Calibration needs two recordings: give --control UNLOOPED and --looped-control LOOPED.")
    if any(out.resolve() == source.resolve() for source in sources):
        raise DhmmError(f"'{out}' is an input, and the model would replace it. Choose another name.")
    require_new(out, overwrite)
    with progress_display() as progress:
        model = calibrated_model(*(read_control(source, settings, progress) for source in sources))
    model.save(out)
    for name, state in zip(("Unlooped", "Looped"), model.states, strict=True):
        memory_s = state.equilibrium.correlation_time_s(model.dt_s)
        say(
            f"{name}: {state.equilibrium.rms_nm:.0f} nm RMS, rho_max {state.rho_max_nm:.0f} nm, correlation time "
            f"{memory_s:.2f} s"
        )
    say(f"Wrote {out}, valid for a time step of {model.dt_s:g} s")


@app.command()
def recovery(
    result: Annotated[Path, typer.Argument(metavar="RESULT_DIR", help="The result of one recording.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. Default: into the result.")] = None,
    runs: Annotated[int, typer.Option(metavar="N", min=1, help="Fits for each of six lifetimes.")] = 4,
) -> None:
    """Which lifetimes this recording can show: fit known loops in its own noise."""
    from ..messages.numbers import number
    from ..recovering import recovery
    from ..tables.answer import aligned
    from .display import progress_display, say

    with progress_display() as progress:
        table = recovery(result, out or result, runs=runs, progress=progress)
    for text in aligned([list(table.columns), *([*map(number, row)] for row in table.to_numpy())]):
        say(text)
    say(table.attrs["sentence"])
    say(f"Wrote recovery.csv, recovery.svg and recovery.txt in {out or result}")


app.command()(simulate)


@app.command()
@with_settings(*_ALL, without=("start", "end", "tracker", "kd", "reference", "reviewed", "note"))
def live(
    settings: Settings,
    source: Annotated[
        Path,
        typer.Argument(
            help="A growing TIFF, a folder that is filling, a Micro-Manager .cfg, or with --replay any movie."
        ),
    ],
    out: Out,
    headless: Annotated[
        bool, typer.Option("--headless", help="No window. Ctrl-C stops and writes the result.")
    ] = False,
    replay: Annotated[
        bool, typer.Option("--replay", help="Play a finished movie as if it were being recorded.")
    ] = False,
    speed: Annotated[float, typer.Option(metavar="X", min=0.01, help="Of the replay, in times real speed.")] = 1.0,
    record: Annotated[
        bool, typer.Option("--record", help="Also write the frames to frames.tif in the result folder.")
    ] = False,
    idle: Annotated[
        float, typer.Option(metavar="S", min=0.1, help="Without a window, stop after this long with no new frame.")
    ] = 30.0,
    overwrite: Overwrite = False,
) -> None:
    """Looping state and lifetimes while the experiment runs."""
    from ..live.opening import open_source
    from ..live.session import LiveSession

    frames = open_source(source, settings, speed if replay else None)
    session = LiveSession(frames, settings, out, record=record, overwrite=overwrite, idle_s=idle if headless else None)
    if headless:
        from .headless import watch

        return watch(session)
    try:
        from ..gui.launch import launch
    except ImportError as error:
        raise missing_extra("The viewer", "qt") from error
    launch(None, settings, session)
