import math

import pytest
from helpers import shared

import napari_dhmm as nd
from napari_dhmm.io.concentration import concentration_nm
from napari_dhmm.study.jobs import Job, once_each, read_study_sheet


def read(tmp_path, text):
    (tmp_path / "sheet.csv").write_text(text, encoding="utf-8")
    notes = []
    return read_study_sheet(tmp_path / "sheet.csv", notes.append), " ".join(notes)


@pytest.mark.parametrize(
    ("name", "amounts_nm"),
    [
        ("condition_and_concentration.csv", [1, 10, 100]),
        ("merged_cells.xlsx", [1, 1, 10, 10]),
        ("molar.csv", [1, 0.1, 1]),
        ("exponents.csv", [0.003, 0.05, 1]),
        ("small_numbers.xlsx", [0.003, 0.05, 1]),
        ("with_notes.xlsx", [1, 10]),
    ],
)
def test_shared_sheets_have_one_condition_for_each_concentration(name, amounts_nm):
    jobs = read_study_sheet(shared(f"files/sheets/{name}"))
    assert [job.concentration_nm for job in jobs] == amounts_nm
    assert len({job.condition for job in jobs}) == len(set(amounts_nm))


def test_paths_keep_their_spaces_and_two_concentrations_are_a_question():
    jobs = read_study_sheet(shared("files/sheets/spaces_in_paths.csv"))
    assert [job.path.parts[-2:] for job in jobs] == [("day 1", "a.csv"), ("day 2", "a.csv")]
    with pytest.raises(nd.DhmmError, match=r"KCl.*LacI.*Which is that of the protein\?"):
        read_study_sheet(shared("files/sheets/two_concentrations.csv"))


UNDERSTOOD = {
    **{"1E-3 nM": 0.001, "1 000 nM": 1000, "1x10^-2 nM": 0.01, "0p5nM": 0.5, "1e-9 M": 1, "500 fM": 0.0005},
    **{"10 nmol/L": 10, "10nM_rep1": 10, "0,1 µM": 100, "5*10⁻¹⁰ M": 0.5, "10^-8 M": 10, "LacI-2.5nM": 2.5},
    **{"O1-O2, 3 pM": 0.003, "2 nanomolar": 2, "0": 0, "day 2 10 nM": 10, "1 umol L-1": 1000, "rep1_.5nM": 0.5},
}
UNCLEAR = ["no LacI, 200 mM KCl", "1-10 nM", "1 to 10 nM", "<1 nM", "2x5 nM", "1/2 nM", "1,000 nM", "-5 nM", "1.2.3 nM"]
UNCLEAR += ["LacI 1 000 nM", "200 mM KCl", "1 nM + 5 mM Mg", "5 ug/ml", "no LacI 1 nM HU", "10 nm", "2^3 nM"]


@pytest.mark.parametrize(("text", "amount_nm"), UNDERSTOOD.items())
def test_a_concentration_is_read_whole(text, amount_nm):
    assert concentration_nm(text) == amount_nm


@pytest.mark.parametrize("text", UNCLEAR)
def test_one_that_is_partly_understood_is_refused_or_noted(tmp_path, text):
    with pytest.raises(nd.DhmmError, match=r"line 2 .* not one clear concentration"):
        read(tmp_path, f"file;concentration\na;{text}\n")
    jobs, notes = read(tmp_path, f"file;condition\na;{text}\nb;1 nM\n")
    assert math.isnan(jobs[0].concentration_nm) and f"'{text}' gives no one clear concentration" in notes


def test_spellings_of_one_condition_are_one_and_an_empty_cell_is_noted(tmp_path):
    jobs, notes = read(tmp_path, "file,condition\na,10 nM\nb,10nM\nc,0.01 uM\nd,10 nM HU\ne,\n")
    assert [job.condition for job in jobs] == ["10 nM"] * 3 + ["10 nM HU", "all"] and "line 6" in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,concentration (ug/ml)\na,1\n", "molar unit"),
        ("file,concentration\na,0,5\nb,1\n", "past the last"),
        ("file;concentration\na;1.500\n", "thousands"),
    ],
)
def test_other_units_and_a_split_number_are_refused(tmp_path, text, message):
    with pytest.raises(nd.DhmmError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("heading", ["Concentration (p M)", "CONCENTRATION_PM", "LacI conc. [pmol/L]"])
def test_the_unit_of_a_heading_is_read_whole_and_a_total_is_no_recording(tmp_path, heading):
    jobs, _ = read(tmp_path, f"file,{heading}\na,500\nTotal,500\n")
    assert [job.concentration_nm for job in jobs] == [0.5]


def test_a_copy_of_a_file_counts_once(tmp_path):
    for name, text in (("a", "1,2"), ("b", "1,3"), ("a (copy)", "1,2")):
        (tmp_path / f"{name}.csv").write_text(text)
    jobs, notes = [Job(tmp_path / f"{name}.csv") for name in ("a", "b", "a (copy)")], []
    assert once_each(jobs, nd.Settings(), notes.append) == jobs[:2] and "is a copy of 'a.csv'" in notes[0]


IN_PM = ["Concentration (Picomolar)", "Concentration (pmol·L⁻¹)", "Concentration in 200 mM KCl (pM)", "LacI conc, pM"]
IN_DOUBT = ["Concentration (log M)", "Concentration (x10 pM)", "Concentration (picos)", "Concentration (pM or nM)"]


@pytest.mark.parametrize("heading", IN_PM)
def test_a_heading_names_its_unit_in_many_ways(tmp_path, heading):
    assert read(tmp_path, f"file;{heading}\na;500\n")[0][0].concentration_nm == 0.5


@pytest.mark.parametrize("heading", IN_DOUBT)
def test_a_unit_that_is_not_understood_never_becomes_nanomolar(tmp_path, heading):
    with pytest.raises(nd.DhmmError, match="one plain molar unit"):
        read(tmp_path, f"file;{heading}\na;500\n")
    assert read(tmp_path, f"file;{heading}\na;500 pM\n")[0][0].concentration_nm == 0.5


def test_capitals_make_no_other_condition(tmp_path):
    jobs, notes = read(tmp_path, "file,condition\na,mutant\nb,MUTANT\nc,1 mM\nd,1 M\n")
    assert [job.condition for job in jobs] == ["mutant", "mutant", "1 mM", "1 M"] and "their capitals" in notes
