import pytest

import napari_dhmm as nd


@pytest.mark.parametrize(
    ("given", "wanted"), [(65, (65, 65)), ("65", (65, 65)), ("65x62.5", (65, 62.5)), ([65, 62.5], (65, 62.5))]
)
def test_pixel_size(given, wanted):
    assert nd.Settings(pixel_size=given).pixel_size == wanted


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"pixel_size": "0"}, "--pixel-size"),
        ({"frame_interval": float("nan")}, "--frame-interval"),
        ({"states": 7}, "--states"),
        ({"start": 5, "end": 2}, "--end"),
        ({"model": "a", "control": "b"}, "only one"),
        ({"looped_control": "a"}, "--control"),
        ({"pixelsize": 65}, "no setting 'pixelsize'"),
    ],
)
def test_errors_name_the_option(values, message):
    with pytest.raises(nd.DhmmError, match=message):
        nd.Settings(**values)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_settings_file_survives_an_editor(tmp_path, encoding):
    settings = nd.Settings(
        pixel_size="65x62.5", states="3", exclude_span=["a:b:1:2.5"], region="1,2,30,40", change_points=True
    )
    settings.save(path := tmp_path / "s.toml")
    path.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert nd.Settings.load(path) == settings


@pytest.mark.parametrize(
    ("text", "message"), [("format_version = 3", "newer"), ("pixel_size = 65x62", "not valid TOML")]
)
def test_bad_settings_files_are_refused(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(nd.DhmmError, match=message):
        nd.Settings.load(tmp_path / "s.toml")


def test_separate_pooling_is_refused_with_the_remedy_but_a_file_that_names_it_opens(tmp_path):
    with pytest.raises(nd.DhmmError, match="each bead's own lifetimes"):
        nd.Settings(pooling="separate")
    (tmp_path / "s.toml").write_text('format_version = 1\npooling = "separate"\nstates = 2\n')
    assert nd.Settings.load(tmp_path / "s.toml") == nd.Settings(pooling="joint", states=2)
