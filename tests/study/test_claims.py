"""From a study to a claim: replicates, comparisons, figures, Python and repeating."""

import hashlib
import json
import shutil
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, ROOT, harmonic, read_report, run, switching
from matplotlib.figure import Figure
from scipy import stats

import napari_dhmm as nd
from napari_dhmm.report.study_plots import kaplan_meier
from napari_dhmm.study.jobs import Job, read_study_sheet
from napari_dhmm.study.references import references
from napari_dhmm.tables.comparisons import comparisons

N, DT_S = 5000, 0.04
MUTANT = "=<b>mutant</b> $1"
DAYS_S = {"Mon": 3.0, "Tue": 5.0, "Wed": 8.0}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder, rows, true_s = tmp_path_factory.mktemp("claims") / "project", [], {}
    (folder / "raw").mkdir(parents=True)
    for condition, factor in (("wild type", 1), (MUTANT, 2)):
        for day, looped_s in DAYS_S.items():
            seeds = 10 * len(rows) + np.arange(5)
            states = np.array([switching(N, (150, factor * looped_s / DT_S), seed) for seed in seeds])
            beads = [harmonic(N, np.where(own, 180, 300), seed=seed) for own, seed in zip(states, seeds, strict=True)]
            np.save(folder / (file := f"raw/{day}{factor}.npy"), np.stack(beads, axis=1))
            rows.append({"file": file, "condition": condition, "Day": day})
            true_s[condition, day] = states.sum() * DT_S / np.sum(np.diff(states) == -1)
    pd.DataFrame(rows).to_csv(folder / "sheet.csv", index=False)
    settings = IN_NM.replace(reference="Wild Type", figures="svg")
    study = nd.analyze_study(folder / "sheet.csv", settings, folder / "results")
    return SimpleNamespace(folder=folder, study=study, true_s=pd.Series(true_s), sheet=pd.DataFrame(rows))


def test_each_replicate_has_its_own_result_and_the_condition_their_scatter(project):
    own = project.study.replicates.set_index(["condition", "replicate"]).tau_lb_s
    assert own.to_numpy() == pytest.approx(project.true_s[own.index].to_numpy(), rel=0.12)
    days = np.log(own["wild type"])
    expected = np.exp([days.mean(), *stats.t.interval(0.95, 2, days.mean(), days.sem())])
    row = project.study.conditions.set_index("condition").loc["wild type"]
    assert [row.tau_lb_s, row.tau_lb_s_low, row.tau_lb_s_high] == pytest.approx(expected, rel=0.1)
    rate = project.study.shared_rates.query("condition == 'wild type' and from_state == 1").iloc[0]
    assert 1 / rate.rate_per_s == pytest.approx(row.tau_lb_s) and rate.rate_high_per_s > 1.5 * rate.rate_per_s


def test_a_recordings_report_tells_its_own_result_from_its_conditions(project):
    recording = project.study.recordings["Wed1"]
    own = recording.own_population.set_index(["of", "quantity"]).value["recording", "tau_lb_s"]
    assert own == pytest.approx(project.true_s["wild type", "Wed"], rel=0.12)
    for page in ((project.folder / "results/Wed1/report.html").read_text(encoding="utf-8"), recording._repr_html_()):
        assert f"{own:.1f} " in page.partition("This recording")[2].partition("Its whole condition")[0]


def test_paired_days_show_a_change_that_their_scatter_would_hide(project):
    ratio = project.study.comparisons.set_index("quantity").loc["tau_lb_s"]
    assert 1 < ratio.low < 2 < ratio.high and ratio.p_value < 0.05 and ratio.unit_of_test == "paired replicates"
    assert (ratio.condition, ratio.reference) == (MUTANT, "wild type")
    assert project.study.sentences[0].startswith(f"With {MUTANT}, loops last")
    for page in (project.study._repr_html_(), (project.folder / "results/report.html").read_text(encoding="utf-8")):
        assert "&lt;b&gt;mutant" in page and "<b>mutant" not in page
    assert f"'{MUTANT}" in (project.folder / "results/comparisons.csv").read_text(encoding="utf-8")


def test_without_replicates_each_recording_is_one_and_a_new_column_refits(project, tmp_path, monkeypatch):
    monkeypatch.chdir(project.folder)
    sheet = project.sheet[project.sheet.condition == "wild type"]
    columns = ["tau_lb_s", "tau_lb_s_low", "tau_lb_s_high"]
    with_days = project.study.conditions.set_index("condition").loc["wild type", columns]
    study = nd.analyze_study(sheet.drop(columns="Day"), IN_NM, tmp_path)
    assert study.conditions.loc[0, columns].tolist() == pytest.approx(with_days.tolist(), rel=1e-3)
    assert study.conditions.tau_lb_s_low[0] < min(DAYS_S.values()) < max(DAYS_S.values()) < with_days.tau_lb_s_high
    study = nd.analyze_study(sheet.assign(Day=[1, 2, 3]), IN_NM, tmp_path)
    assert study.replicates.replicate.tolist() == list("123")


def test_figures_are_saved_with_their_numbers_and_drawn_on_any_axes(project):
    study, figures = project.study, project.folder / "results" / "figures"
    names = study.plot_names()
    assert {"tau_lb", "rms_histograms", "looped_survival"} <= set(names)
    for name in names:
        assert (figures / f"{name}.svg").is_file() and len(pd.read_csv(figures / f"{name}.csv"))
        assert f"{name}.svg: " in (figures / "captions.txt").read_text(encoding="utf-8")
        assert study.plot(name, Figure().add_subplot()).has_data()
    captions = (figures / "captions.txt").read_text(encoding="utf-8")
    assert "wild type, 15 beads in 3 replicates" in captions
    assert f"dwells under {study.conditions.dead_time_s.max():g} s merged" in captions
    assert pd.read_csv(figures / "tau_lb.csv").point.value_counts().to_dict() == {
        "bead": 30,
        "replicate": 6,
        "condition": 2,
    }
    survival = pd.read_csv(figures / "looped_survival.csv").query("condition == 'wild type'")
    loops = study.all_dwells.query("condition == 'wild type' and state == 1")
    mean_s = loops.duration_s.sum() / (loops.ended_by == "switch").sum()
    assert np.trapezoid(survival.share_lasting_longer, survival.dwell_s) == pytest.approx(mean_s, rel=0.05)
    assert study.rms_histograms.time_s.sum() == pytest.approx(30 * N * DT_S, rel=0.05)
    recording = study.recordings["Mon1"]
    assert len(study.all_dwells[study.all_dwells.folder == "Mon1"]) == len(recording.dwells)
    for bead in (None, 0):
        for name in recording.plot_names(bead):
            assert recording.plot(name, Figure().add_subplot(), bead=bead).has_data()
    with pytest.raises(nd.DhmmError, match=r"There are: .*states.* Give a bead"):
        recording.plot("trace")
    assert max(len(repr(own)) for own in (study, recording, recording.bead(0).fit)) < 130


def test_two_unlike_days_give_no_negative_range_and_an_empty_lifetime_is_explained(tmp_path):
    rows = []
    for (condition, looped_nm), (day, size) in product({"loops": 180, "dead": 300}.items(), {"a": 1, "b": 1.2}.items()):
        levels_nm = [np.where(switching(3000, (200, 200), bead), looped_nm, 300) * size for bead in range(2)]
        beads = [harmonic(3000, own, seed=2 * len(rows) + at) for at, own in enumerate(levels_nm)]
        np.save(tmp_path / f"{condition}_{day}.npy", np.stack(beads, axis=1))
        rows.append({"file": tmp_path / f"{condition}_{day}.npy", "condition": condition, "day": day})
    study = nd.analyze_study(pd.DataFrame(rows), IN_NM, tmp_path / "out")
    assert study.conditions.rms_nm_low.min() == 0 and np.isnan(study.conditions.tau_lb_s[1])
    assert "Where no bead looped, there is no loop lifetime" in read_report(tmp_path / "out")


def test_the_kaplan_meier_curve_is_scipys():
    rng = np.random.default_rng(0)
    times_s, ended = rng.integers(1, 30, 80).astype(float), rng.random(80) < 0.7
    found_s, shares = kaplan_meier(times_s, ended)
    assert shares == pytest.approx(stats.ecdf(stats.CensoredData.right_censored(times_s, ~ended)).sf.evaluate(found_s))


def test_a_project_can_be_moved_and_repeated(project, tmp_path):
    moved = shutil.copytree(project.folder, tmp_path / "moved")
    for name in ("study.json", "settings.toml", "Mon1/run.json", "Mon1/settings.toml"):
        assert project.folder.parent.name not in (moved / "results" / name).read_text(encoding="utf-8")
    stored = json.loads((moved / "results/Mon1/run.json").read_bytes())
    assert stored["input"]["sha256"] == hashlib.sha256((moved / "raw/Mon1.npy").read_bytes()).hexdigest()
    assert stored["libraries"]["numpy"] == np.__version__
    assert nd.load(moved / "results/Mon1").run["input"]["path"] == str((moved / "raw/Mon1.npy").resolve())
    done = run("analyze", "sheet.csv", "--settings", "results/settings.toml", "--out", "results", cwd=moved)
    assert done.stdout.count("skipped, already done") == 6 and project.study.sentences[0] in done.stdout


def test_a_users_own_settings_file_stays(project, tmp_path):
    (tmp_path / "settings.toml").write_text("units = 'um'\n")
    project.study.recordings["Mon1"].save(tmp_path)
    assert (tmp_path / "settings.toml").read_text() == "units = 'um'\n"
    assert nd.Settings.load(tmp_path / "settings_used.toml").units == "nm"


def test_each_function_names_the_right_one(project, tmp_path):
    sheet, study = project.folder / "sheet.csv", project.folder / "results"
    for call, named in (
        (lambda: nd.analyze(sheet), "analyze_study"),
        (lambda: nd.analyze(project.sheet), "analyze_study"),
        (lambda: nd.load(sheet), "analyze_study"),
        (lambda: nd.analyze(study), "load_study"),
        (lambda: nd.load(study), "load_study"),
        (lambda: nd.load_study(study / "Mon1"), r"load\(\)"),
        (lambda: nd.analyze_study(project.folder / "raw/Mon1.npy", IN_NM, tmp_path), r"analyze\(\)"),
        (lambda: nd.analyze_study(sheet, IN_NM.replace(reference="WT"), tmp_path), "Those are: wild type"),
        (lambda: nd.analyze_study(project.sheet.assign(Day=[1, None, 3] * 2), IN_NM, tmp_path), "No replicate .* Tue1"),
    ):
        with pytest.raises(nd.DhmmError, match=named):
            call()
    assert not list(tmp_path.iterdir())


def test_earlier_studies_open_from_python():
    folders = {path.parent for path in (ROOT / "tests" / "fixtures").rglob("all_beads.csv")}
    assert folders
    for folder in folders:
        study = nd.load_study(folder)
        assert len(study.conditions) and "<table" in study._repr_html_()
        assert study.comparisons.empty != (folder / "comparisons.csv").is_file()
        assert study.plot(study.plot_names()[0], Figure().add_subplot()).has_data()
        assert all(len(own.tracks) for own in study.recordings.values())


def compared(**ln_lifetimes):
    """Each condition has a dict by replicate, measured all but exactly. The first is the reference."""
    names = ("tau_lb_s", "tau_lf_s", "mean_unlooped_dwell_s", "looping_probability", "free_energy_kt", "rms_nm")
    empty = {f"{name}{part}": np.nan for name in names for part in ("", "_low", "_high")}

    def row(name, value):
        lifetime = dict(
            zip(("tau_lb_s", "tau_lb_s_low", "tau_lb_s_high"), np.exp(value + np.array([0, -1e-3, 1e-3])), strict=True)
        )
        return empty | lifetime | {"condition": name, "construct": "", "concentration_nm": np.nan, "n_beads": 9}

    conditions = pd.DataFrame(row(name, np.mean([*own.values()])) for name, own in ln_lifetimes.items())
    days = pd.DataFrame(row(name, own[day]) | {"replicate": day} for name, own in ln_lifetimes.items() for day in own)
    reference, *others = ln_lifetimes
    return comparisons(conditions, days, dict.fromkeys(others, reference), pd.DataFrame())


def test_with_exact_replicates_the_tests_are_students_and_welchs_adjusted_by_holm():
    a, b, c = np.random.default_rng(3).normal([[0], [1.2], [0.6]], [[0.2], [0.3], [0.5]], (3, 4))
    table = compared(
        a=dict(zip("1234", a, strict=True)), b=dict(zip("1234", b, strict=True)), c=dict(zip("567", c, strict=False))
    )
    tests = stats.ttest_rel(b, a), stats.ttest_ind(c[:3], a, equal_var=False)
    for row, test in zip(table.itertuples(), tests, strict=True):
        assert np.log([row.low, row.high]) == pytest.approx(test.confidence_interval(), abs=1e-3)
    smaller, larger = sorted(test.pvalue for test in tests)
    assert sorted(table.p_value) == pytest.approx([2 * smaller, max(larger, 2 * smaller)], rel=0.01)


def test_a_reference_may_be_a_dna_or_what_dnas_have_in_common(tmp_path):
    jobs = [Job.described(tmp_path, None, f"{nm} nM", nm, dna, None) for dna in ("WT", "E8") for nm in (1, 10)]
    assert references(jobs, "wt") == {"E8, 1 nM": "WT, 1 nM", "E8, 10 nM": "WT, 10 nM"}
    assert references(jobs, "1000 pM") == {"WT, 10 nM": "WT, 1 nM", "E8, 10 nM": "E8, 1 nM"}
    assert set(references(jobs, "WT, 1 nM").values()) == {"WT, 1 nM"}


def test_the_replicate_column_outranks_the_day_and_spellings_are_one(tmp_path):
    (tmp_path / "s.csv").write_text("file,Chamber,Day,Replicate\na,1,x,Rep 1\nb,2,x,rep1\nc,3,y,Rep 2\n")
    notes = []
    assert [job.replicate for job in read_study_sheet(tmp_path / "s.csv", notes.append)] == ["Rep 1", "Rep 1", "Rep 2"]
    assert len(notes) == 2
    (tmp_path / "s.csv").write_text("file,day\na,1\nb,1.0\nc,10\n")
    assert [job.replicate for job in read_study_sheet(tmp_path / "s.csv")] == ["1", "1", "10"]


@pytest.mark.parametrize("direct", [False, True])
def test_whether_two_loops_turn_into_each_other(direct, tmp_path):
    def states(seed):
        if direct:
            return switching(12_000, (300, 300, 300), seed)
        rng = np.random.default_rng(seed)
        return np.repeat(rng.integers(1, 3, 200) * (np.arange(200) % 2), rng.geometric(1 / 300, 200))[:12_000]

    levels_nm = np.array([300.0, 210.0, 140.0])
    result = nd.analyze(np.stack([harmonic(12_000, levels_nm[states(at)], seed=at) for at in range(4)], axis=1), IN_NM)
    required = result.shared_rates.set_index(["from_state", "to_state"]).required
    assert required[[(0, 1), (1, 0), (0, 2), (2, 0)]].all() and required[[(1, 2), (2, 1)]].tolist() == [direct] * 2
    result.save(tmp_path / "result")
    said = f"The data {'require' if direct else 'do not require'} direct transitions between loop 1 and loop 2"
    assert said in (tmp_path / "result/report.html").read_text(encoding="utf-8")

    # The saved result, drawn from again, has its three states and its scheme.
    run("simulate", "--model", tmp_path / "result", "--out", tmp_path / "again.csv", "--stuck", 0, "--beads", 5)
    path = pd.read_csv(tmp_path / "again_truth.csv.gz").looped.to_numpy()
    assert np.bincount(path) / len(path) == pytest.approx(result.shared_states.occupancy, abs=0.12)
    assert (np.sum(path[1:] * path[:-1] == 2) > 30) == direct


def test_simulate_takes_the_bead_the_dna_and_the_frame_rate(tmp_path):
    options = ["--bead-size", 490, "--dna-length", 900, "--loop-length", 330, "--frame-rate", 30, "--progressive"]
    run("simulate", "--out", tmp_path / "a.csv", "--duration", 200, "--cut-after", 200, "--dormant", 5, *options)
    result = nd.analyze(tmp_path / "a.csv")
    # The levels of shared/data/experiments, which were simulated independently.
    assert result.shared_states.rms_nm.tolist() == pytest.approx([161, 131], rel=0.2)
    assert result.run["clock"]["dt_s"] == pytest.approx(1 / 30, rel=1e-3)
    assert (
        "leaves 50 bp" in run("simulate", "--out", tmp_path / "b.csv", "--dna-length", 900, "--loop-length", 850).stderr
    )
