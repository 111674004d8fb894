import pytest

import jaxchain as jc

SOURCE = """\
import jaxchain as jc

def field(t, y, p):
    return -p["k"] * y

slow = jc.Model(field, {"x": 1.0}, {"k": 0.5})
"""


@pytest.mark.parametrize("name", jc.models.CATALOGUE)
def test_each_catalogue_model_is_described_and_runs(name):
    model = jc.load(name)
    assert model.name.startswith(name) and "' = " in model.description
    assert jc.simulate(model, 1).status == 0


@pytest.mark.parametrize(
    "content",
    [
        SOURCE.encode(),
        SOURCE.replace("\n", "\r\n").encode("utf-8-sig"),
        ("# coding: latin-1\n# Ebenh\N{LATIN SMALL LETTER O WITH DIAERESIS}h\n" + SOURCE).encode(
            "latin-1"
        ),
        (SOURCE + "if __name__ == '__main__':\n    raise SystemExit").encode(),
        (SOURCE + "same = slow").encode(),
    ],
)
def test_a_file_with_one_model(tmp_path, content):
    (tmp_path / "my model.py").write_bytes(content)
    model = jc.load(tmp_path / "my model.py")
    assert jc.simulate(model, 2).state.item() == pytest.approx(0.36787944)


def test_a_file_with_several(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(SOURCE + "fast = slow.replace(k=9)\n")
    assert jc.load(f"{path}:fast").params == {"k": 9}
    with pytest.raises(jc.InputError, match="several models: slow, fast"):
        jc.load(path)
    with pytest.raises(jc.InputError, match="Did you mean 'fast'"):
        jc.load(f"{path}:fats")
    path.write_text(SOURCE + "model = slow.replace(k=7)\n")
    assert jc.load(path).params == {"k": 7}


def test_a_file_can_import_its_neighbour(tmp_path):
    (tmp_path / "neighbouring_rates.py").write_text("K = 4")
    (tmp_path / "mine.py").write_text(
        "from neighbouring_rates import K\n" + SOURCE.replace("0.5", "K")
    )
    assert jc.load(tmp_path / "mine.py").params == {"k": 4}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "makes no model"),
        (b"x = (\n", "line 1 is not valid Python"),
        (b"\n\nundefined", r"(?s)NameError.*line 3"),
        (b"raise SystemExit(3)", "SystemExit"),
        (SOURCE.encode("utf-16"), "UTF-8"),
        (SOURCE.replace('p["k"]', 'p["kk"]').encode(), r"(?s)Did you mean 'k'.*line 4"),
    ],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "mine.py").write_bytes(content)
    with pytest.raises(jc.InputError, match=message):
        jc.load(tmp_path / "mine.py")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("hastings_powel", "Did you mean 'hastings-powell'"),
        ("absent.py", "no file absent.py"),
        ("n-level-chain:1", "2 or more"),
        (3, "catalogue name"),
    ],
)
def test_bad_names(source, message):
    with pytest.raises(jc.InputError, match=message):
        jc.load(source)
