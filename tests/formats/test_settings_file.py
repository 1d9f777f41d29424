import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.settings_file import read_settings
from tests.support.tables import save

TEXT = "# Größe\ngrids:\n  NO:\n    monitored_branches: [007, 1e3]\nstate_dir: Süd\nempty:\n"
VALUES = {"grids": {"NO": {"monitored_branches": ["007", "1e3"]}}, "state_dir": "Süd"}


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        "# Größe\n".encode("cp1252") + TEXT.encode(),
    ],
    ids=["clean", "UTF-8 mark", "UTF-16", "code page in a comment"],
)
def test_values_stay_as_typed_however_the_file_was_saved(tmp_path, content):
    assert read_settings(save(tmp_path, content)).values == VALUES


@pytest.mark.parametrize(
    ("content", "refusal"),
    [
        (TEXT.encode("cp1252"), "line 5: this is not UTF-8"),
        (TEXT + "state_dir: again", "line 7: state_dir is set twice"),
        (TEXT.replace("  NO", "\tNO"), "line 3: this is not YAML"),
        ("- a list", "key: value"),
        ("a: &loop {b: *loop}", "nested too deeply"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_line(tmp_path, content, refusal):
    with pytest.raises(InputError, match=refusal):
        read_settings(save(tmp_path, content))


def test_a_variable_overrides_a_key_and_is_named_as_its_place(tmp_path):
    tree = read_settings(save(tmp_path, TEXT))
    variables = {"X_GRIDS__NO__METHOD": "plain", "X_STATE_DIR": "", "X_STREAM_PORT": "1", "PATH": "/"}
    tree.add_environment(variables, "X_", ["grids", "state_dir"])
    assert tree.values == {"grids": {"NO": VALUES["grids"]["NO"] | {"method": "plain"}}}
    assert tree.place(("grids", "NO", "method")) == "X_GRIDS__NO__METHOD"
