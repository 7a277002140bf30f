"""From conditions to a J-factor, and from RMS to base pairs."""

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, harmonic, run, switching
from scipy import stats
from scipy.special import expit, logit

import napari_dhmm as nd
from napari_dhmm.physics.ruler import Ruler
from napari_dhmm.physics.titration import PROBABILITY, titration
from napari_dhmm.study.jobs import read_study_sheet

IN_NM_FLAGS = ("--units", "nm", "--frame-interval", 0.04)
AMOUNTS_NM = np.array([0.001, 0.007, 0.05, 0.4, 3])


def published(amount, j, k_1=0.012, k_2=0.24):
    """Equation 1 of Johnson et al., as printed."""
    w = amount * j / (2 * k_1 * k_2)
    return w / (1 + amount / k_1 + amount / k_2 + amount**2 / (k_1 * k_2) + w)


def conditions(amounts_nm, shares, error=0.1, construct=""):
    limits = expit(logit(shares) + 1.96 * np.array([[-1], [1]]) * error)
    columns = {PROBABILITY: shares, f"{PROBABILITY}_low": limits[0], f"{PROBABILITY}_high": limits[1]}
    names = [f"{construct} {amount} nM" for amount in amounts_nm]
    return pd.DataFrame({"condition": names, "concentration_nm": amounts_nm, "construct": construct, **columns})


def han(length_bp):
    return -3.37e-5 * length_bp**2 + 0.19 * length_bp + 57.3


def test_exact_data_give_the_constants_and_known_constants_a_weighted_mean():
    table = conditions(AMOUNTS_NM, published(AMOUNTS_NM, 0.33))
    free, fixed = titration(table, None), titration(table, (0.24, 0.012))
    assert list(free.table.columns) == ["quantity", "value", "low", "high", "unit"] and not free.notes
    assert free.table.value.tolist() == pytest.approx([0.33, 0.012, 0.24], rel=0.04)
    margin = np.exp(stats.t.ppf(0.975, 4) * np.hypot(0.1, 0.02) / np.sqrt(5))
    assert fixed.table.iloc[0, 1:4].tolist() == pytest.approx([0.33, 0.33 / margin, 0.33 * margin], rel=0.005)
    curve = free.curves[""]
    assert curve.value == pytest.approx(published(curve.concentration_nm, 0.33), rel=0.03)
    assert (curve.low < curve.value).all() and (curve.value < curve.high).all()


def test_an_uncertain_condition_counts_for_little():
    shares = published(AMOUNTS_NM, 0.33) * [1, 1, 0.3, 1, 1]
    found = titration(conditions(AMOUNTS_NM, shares, np.array([0.1, 0.1, 2, 0.1, 0.1])), (0.012, 0.24))
    assert found.table.value[0] == pytest.approx(0.33, rel=0.01)


def test_each_construct_has_its_own_j_factor():
    parts = [
        conditions(AMOUNTS_NM, published(AMOUNTS_NM, j), construct=name) for name, j in (("E8", 0.33), ("TA", 4.2))
    ]
    table = titration(pd.concat(parts, ignore_index=True), None).table
    assert table.construct.tolist() == ["E8", "TA", "", ""]
    assert table.value.tolist() == pytest.approx([0.33, 4.2, 0.012, 0.24], rel=0.04)
    unnamed = titration(pd.concat(parts, ignore_index=True).assign(construct=""), None)
    assert unnamed.table.empty and "construct column" in unnamed.notes[0]


@pytest.mark.parametrize(
    ("factor", "measured", "words"),
    [
        (1e-4, [False, False, False], "J / (K1 K2)"),
        (1e-2, [False, True, False], "J / K2"),
        (1e3, [True, False, False], "K1 has only"),
    ],
)
def test_what_the_data_only_bound_gets_no_number(factor, measured, words):
    amounts_nm = AMOUNTS_NM * factor * (10 if factor > 1 else 1)
    found = titration(conditions(amounts_nm, published(amounts_nm, 4.2)), None)
    assert found.table.value.notna().tolist() == measured and words in " ".join(found.notes)
    assert (found.table.low <= [4.2, 0.012, 0.24]).all() and (found.table.high >= [4.2, 0.012, 0.24]).all()


def test_a_cooperative_protein_is_not_described():
    amounts_nm = np.array([10, 20, 40, 80, 160.0])
    found = titration(conditions(amounts_nm, 0.8 * amounts_nm**3 / (40**3 + amounts_nm**3)), None)
    assert found.table.value.isna().all() and "does not describe" in found.notes[0]


def looping_beads(share, seed, ranges_nm=(200, 150), n_beads=4):
    states = [switching(9000, (250 / share, 250 / (1 - share)), seed=10 * seed + at) for at in range(n_beads)]
    return np.stack([harmonic(9000, np.array(ranges_nm)[own], 0.5, 10 * seed + at) for at, own in enumerate(states)], 1)


def test_a_ruler_gives_lengths_within_its_range_only(tmp_path):
    lengths_bp = np.array([400, 600, 900, 1300, 2000])
    (path := tmp_path / "ruler.csv").write_text(
        "Our DNAs\nLength (bp);RMS [nm]\n" + "".join(f"{bp};{han(bp):.1f}\n".replace(".", ",") for bp in lengths_bp)
    )
    nd.analyze(looping_beads(0.5, 0, han(np.array([900, 570]))), IN_NM.replace(ruler=path)).save(tmp_path / "out")
    result = nd.load(tmp_path / "out")
    for table in (result.shared_states, result.states[:2]):
        assert table.length_bp.tolist() == pytest.approx([900, 570], rel=0.04) and np.isnan(table.loop_bp[0])
        assert 250 < table.loop_low_bp[1] < 330 < table.loop_high_bp[1] < 410
    assert "Loop (bp)" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    beyond = nd.analyze(looping_beads(0.5, 0, (170, 110), 1), IN_NM.replace(ruler=path))
    assert beyond.states.length_bp.notna().tolist() == [True, False] and beyond.states.loop_bp.isna().all()
    assert "outside the ruler" in " ".join(beyond.warnings)


def test_a_rough_ruler_widens_the_intervals():
    lengths_bp = np.array([300, 700, 1200, 1800, 2400, 2800.0])
    model = nd.fit(looping_beads(0.5, 0, n_beads=1)[:, 0], 0.04).model

    def width(roughness):
        ruler = Ruler.of(lengths_bp, han(lengths_bp) * (1 + roughness * (-1) ** np.arange(6)), "")
        row = ruler.lengths(model, np.full(2, 1e6), 1000).iloc[1]
        return row.loop_high_bp - row.loop_low_bp

    assert width(0.05) > 2 * width(0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("length_bp,rms_nm\n500,150\n900,200\n", "at least 3"),
        ("length_bp,rms_nm\n500,200\n900,150\n1200,120\n", "does not rise"),
        ("length_bp,rms_nm\n500,150\n900,\n1200,240\n", "Line 3"),
        ("length_bp,rms_nm\n300,n/a\n500,150\n900,200\n1200,240\n", "Line 2"),
        ("length_bp,rms_nm\n500,0.15\n900,0.2\n1200,0.24\n", "too small"),
        ("length_nm,rms_nm\n170,150\n300,200\n400,240\n", "length_bp and rms_nm"),
    ],
)
def test_a_bad_ruler_is_refused(tmp_path, text, words):
    (tmp_path / "ruler.csv").write_text(text)
    with pytest.raises(nd.DhmmError, match=words):
        nd.analyze(harmonic(100), IN_NM.replace(ruler=tmp_path / "ruler.csv"))


@pytest.mark.slow
def test_a_study_without_protein_makes_a_ruler_which_a_titration_then_uses(tmp_path):
    lines = ["file,length_bp"]
    for bp in (400, 700, 1000, 1500):
        np.save(tmp_path / f"{bp}.npy", np.stack([harmonic(1000, han(bp), 0.5, bp + at) for at in range(4)], axis=1))
        lines.append(f"{bp}.npy,{bp}")
    (tmp_path / "plain.csv").write_text("\n".join(lines))
    assert "make ruler.csv" in run("analyze", "plain.csv", "--out", "plain", *IN_NM_FLAGS, cwd=tmp_path).stdout
    means = pd.read_csv(tmp_path / "plain" / "conditions.csv")
    assert means.rms_nm.tolist() == pytest.approx(han(means.length_bp).tolist(), rel=0.03)
    assert (means.rms_nm_low < means.rms_nm).all() and not (tmp_path / "plain" / "titration.csv").exists()
    assert "No bead was seen to loop" in (tmp_path / "plain" / "report.html").read_text(encoding="utf-8")

    for seed, amount in enumerate((0.01, 0.3)):
        np.save(tmp_path / f"{seed}.npy", looping_beads(published(amount, 0.8), seed, han(np.array([900, 570]))))
    (tmp_path / "lac.csv").write_text("file,concentration (pM)\n0.npy,10\n1.npy,300\n")
    command = ("analyze", "lac.csv", "--out", "lac", *IN_NM_FLAGS)
    assert "too few conditions" in run(*command, cwd=tmp_path).stderr
    done = run(*command, "--kd", "0.012,0.24", "--ruler", "plain/ruler.csv", cwd=tmp_path)
    j_factor = pd.read_csv(tmp_path / "lac" / "titration.csv").iloc[0]
    assert done.returncode == 0 and 0.3 < j_factor.low < 0.8 < j_factor.high < 1.8
    assert nd.load(tmp_path / "lac" / "0").states.loop_bp.mean() == pytest.approx(330, rel=0.15)
    page = (tmp_path / "lac" / "report.html").read_text(encoding="utf-8")
    assert "fixed at 0.012 and 0.24 nM" in page and "our own calibration" in page and "trackpy" not in page


def test_constructs_and_lengths_set_conditions_apart(tmp_path):
    (path := tmp_path / "s.csv").write_text(
        'file,condition,Construct,Length (bp)\na,1 nM,E8,900\nb,1 nM,TA,\nc,1 nM,,"3,477"\nd,,,450 bp\n'
    )
    jobs = read_study_sheet(path)
    assert [job.condition for job in jobs] == ["E8, 1 nM", "TA, 1 nM", "3477 bp, 1 nM", "450 bp"]
    assert [job.length_bp for job in jobs] == [900, None, 3477, 450] and jobs[1].concentration_nm == 1
    path.write_text("file,length_bp\na,0.9\n")
    with pytest.raises(nd.DhmmError, match=r"line 2.*whole base pairs"):
        read_study_sheet(path)


@pytest.mark.parametrize("n_conditions", [3, 5, 8])
@pytest.mark.parametrize("scatter", [0.0, 0.3])
def test_the_interval_of_j_covers_when_conditions_scatter(n_conditions, scatter):
    """Of 200 intervals at 95%, fewer than 182 cover in under 1% of all sets of seeds."""
    rng, amounts_nm, covered = np.random.default_rng(0), np.geomspace(0.001, 3, n_conditions), []
    for _ in range(200):
        errors = rng.uniform(0.05, 0.2, n_conditions)
        odds = logit(published(amounts_nm, 0.33)) + rng.normal(0, np.hypot(errors, scatter))
        j_factor = titration(conditions(amounts_nm, expit(odds), errors), (0.012, 0.24)).table.iloc[0]
        covered.append(not (j_factor.low > 0.33 or j_factor.high < 0.33))
    assert sum(covered) >= 182


@pytest.mark.parametrize("scatter", [0.0, 0.3])
def test_the_interval_of_j_covers_with_fitted_constants(scatter):
    """Of 60 intervals at 95%, fewer than 52 cover in under 1% of all sets of seeds."""
    rng, amounts_nm, covered = np.random.default_rng(0), np.geomspace(0.0005, 5, 8), []
    for _ in range(60):
        errors = rng.uniform(0.05, 0.2, len(amounts_nm))
        odds = logit(published(amounts_nm, 0.33)) + rng.normal(0, np.hypot(errors, scatter))
        j_factor = titration(conditions(amounts_nm, expit(odds), errors), None).table.iloc[0]
        covered.append(j_factor.low < 0.33 < j_factor.high)
    assert sum(covered) >= 52
