import dataclasses
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import draw
from scipy.sparse import issparse

import qam
from qam._api.origin import with_typical

KEPT = Path(__file__).parent / "formats"
EVERYTHING = (
    "y ~ s(x, bs='cc', k=6, by=flag) + s(z, w, k=8) + te(x, w, k=3) + poly(z, 2):g + scale(w) "
    "+ s(g, bs='re') + s(day, k=5) + offset(x)"
)


def table(rows=300, seed=0):
    d = draw(rows, seed)
    return d.assign(
        flag=d.w > 0.5, day=pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(rows) % 50, "D")
    )


MAKERS = {
    "fit": lambda d: qam.fit(EVERYTHING, d, tau=0.8),
    "fits": lambda d: qam.fit(
        "y ~ qss(cbind(x, z), lambda=1) + qss(w, lambda=1)", d[:60], tau=[0.3, 0.7]
    ),
    "selection": lambda d: qam.select("y ~ x + z + g", d, criterion="cv", lambda0=1e-5, budget=2),
    "selections": lambda d: qam.select("y ~ x + z + w + g", d, tau=[0.2, 0.8]),
}


def members(model):
    return list(model.values()) if hasattr(model, "taus") else [model]


@pytest.mark.parametrize("kind", MAKERS)
def test_everything_comes_back_identical(kind, tmp_path):
    model, new = MAKERS[kind](table()), table(40, 1)
    model.save(tmp_path / "model.qam")
    for copy in (qam.load(tmp_path / "model.qam"), pickle.loads(pickle.dumps(model))):
        assert type(copy) is type(model)
        assert copy.predict(new).equals(model.predict(new))
        assert str(copy.summary()) == str(model.summary())
        for ours, theirs in zip(members(copy), members(model), strict=True):
            assert ours.interval(new).equals(theirs.interval(new))
            term = theirs.terms[-1] if "fit" in kind else "s(x)"
            assert ours.effect(term, simultaneous=True).equals(
                theirs.effect(term, simultaneous=True)
            )
    assert "<img" in qam.load(tmp_path / "model.qam").to_html()


@pytest.mark.parametrize("kind", MAKERS)
def test_files_of_format_1_open_for_ever(kind):
    """The files and their expected values never change."""
    model = qam.load(KEPT / f"1-{kind}.qam")
    new = pd.read_csv(KEPT / "1-rows.csv", parse_dates=["day"])
    expected = json.loads((KEPT / "1-expected.json").read_text())[kind]
    found = [member.interval(new)[["estimate", "se"]].to_numpy() for member in members(model)]
    np.testing.assert_allclose(found, np.array(expected, dtype=float), rtol=1e-9)
    assert "tau" in str(model.summary())


@pytest.mark.parametrize("kind", MAKERS)
def test_files_of_format_2_open_for_ever(kind):
    """With censoring, counts, transforms, an eliminated factor, a new group and the newer bases."""
    model = qam.load(KEPT / f"2-{kind}.qam")
    new = pd.read_csv(KEPT / "2-rows.csv", parse_dates=["day"])
    expected = json.loads((KEPT / "2-expected.json").read_text())
    bands = [member.interval(new, new_levels="marginal") for member in members(model)]
    np.testing.assert_allclose([b[["estimate", "se"]] for b in bands], expected[kind], rtol=1e-9)
    if kind == "fits":
        np.testing.assert_allclose(model.cdf(new, y=20), expected["cdf"], rtol=1e-9)
    assert "tau" in str(model.summary())


def test_a_file_of_format_3_opens():
    """With an exposure, named weights and the widening for a new group."""
    expected = json.loads((KEPT / "3-expected.json").read_text())
    bands = qam.load(KEPT / "3-fits.qam").interval(expected["rows"], new_levels="marginal")
    np.testing.assert_allclose(bands[["estimate", "se"]], expected["bands"], rtol=1e-9)


@pytest.mark.parametrize("kind", MAKERS)
def test_format_2_is_saved_again_with_its_fits_for_new_groups(kind, tmp_path):
    old = qam.load(KEPT / f"2-{kind}.qam")
    new = pd.read_csv(KEPT / "2-rows.csv", parse_dates=["day"])
    old.save(tmp_path / "m.qam")
    for ours, theirs in zip(members(qam.load(tmp_path / "m.qam")), members(old), strict=True):
        assert ours.interval(new, new_levels="marginal").equals(
            theirs.interval(new, new_levels="marginal")
        )


@pytest.mark.parametrize("kind", MAKERS)
def test_format_1_is_saved_again_whole_in_the_current_format(kind, tmp_path):
    old, new = qam.load(KEPT / f"1-{kind}.qam"), table(40, 1)
    old.save(tmp_path / "m.qam")
    with zipfile.ZipFile(tmp_path / "m.qam") as archive:
        document = json.loads(archive.read("qam.json"))
    assert (document["format"], document["qam"]) == (3, qam.__version__)
    assert qam.load(tmp_path / "m.qam").predict(new).equals(old.predict(new))
    assert str(qam.load(tmp_path / "m.qam").summary()) == str(old.summary())


def test_format_1_keeps_the_meaning_that_its_formula_had():
    """Nesting, knots, days in a zone and long identifiers, as format 1 read them."""
    new = pd.read_csv(KEPT / "1-meanings.csv", parse_dates=["t"])
    new["t"] = new.t.dt.tz_convert("America/Los_Angeles")
    np.testing.assert_allclose(qam.load(KEPT / "1-meanings.qam").predict(new), new.q, rtol=1e-9)


def test_a_format_1_selection_stays_flat_beyond_its_bulk():
    expected = json.loads((KEPT / "1-far-off.json").read_text())
    found = qam.load(KEPT / "1-far-off.qam").predict({"x": expected["x"]})
    np.testing.assert_allclose(found, expected["q"], rtol=1e-12)


@pytest.mark.parametrize("kind", MAKERS)
def test_every_field_of_a_record_is_saved(kind, tmp_path):
    def same(ours, theirs):
        if dataclasses.is_dataclass(ours):
            for field in dataclasses.fields(ours):
                same(getattr(ours, field.name), getattr(theirs, field.name))
        elif isinstance(ours, dict):
            same(list(ours.items()), list(theirs.items()))
        elif isinstance(ours, list | tuple):
            for pair in zip(ours, theirs, strict=True):
                same(*pair)
        elif isinstance(ours, pd.DataFrame):
            pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)
        else:
            np.testing.assert_equal(*(x.toarray() if issparse(x) else x for x in (ours, theirs)))

    model = MAKERS[kind](table())
    model.save(tmp_path / "m.qam")
    loaded = qam.load(tmp_path / "m.qam")
    if "fit" in kind:
        same(
            (with_typical(model._model, model._origin), model._estimates),
            (loaded._model, loaded._estimates),
        )
    else:
        same([(o, with_typical(m, model._origin), e) for o, m, e in model._found], loaded._found)


def test_a_file_holds_no_rows_and_no_pickle(tmp_path):
    for rows in (500, 20_000):
        qam.fit("y ~ s(x) + g", draw(rows)).save(tmp_path / f"{rows}.qam")
    assert (tmp_path / "20000.qam").stat().st_size < 1.1 * (tmp_path / "500.qam").stat().st_size
    with zipfile.ZipFile(tmp_path / "500.qam") as archive:
        for name in set(archive.namelist()) - {"qam.json"}:
            assert np.load(archive.open(name), allow_pickle=False).dtype != object
    loaded = qam.load(tmp_path / "500.qam")
    with pytest.raises(qam.QAMError, match="does not hold them"):
        _ = loaded.resid
    assert loaded.check(draw(500)).table.ok.iloc[0]


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == "qam.json" else old.read(name))
    return target


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"format": 1', b'"format": 99', "newer qam"),
        (b'"b-splines"', b'"os.system"', "damaged"),
        (b'"degree": 3', b'"degree": 30', "damaged"),
        (b'"kind": "fit"', b'"kind": "other"', "damaged"),
    ],
)
def test_altered_files_are_refused(old, new, message, tmp_path):
    path = rewritten(KEPT / "1-fit.qam", tmp_path / "m.qam", lambda text: text.replace(old, new))
    with pytest.raises(qam.QAMError, match=message):
        qam.load(path)


def test_truncated_foreign_and_absent_files_are_refused(tmp_path):
    whole, path = (KEPT / "1-fit.qam").read_bytes(), tmp_path / "m.qam"
    for content in (
        b"",
        whole[: len(whole) // 2],
        whole[:-9],
        pickle.dumps({}),
        whole[:300] + bytes(50) + whole[350:],
    ):
        path.write_bytes(content)
        with pytest.raises(qam.QAMError, match="not a qam model"):
            qam.load(path)
    zipfile.ZipFile(path, "w").close()
    with pytest.raises(qam.QAMError, match="zip file, but not a qam model"):
        qam.load(path)
    with pytest.raises(qam.QAMError, match="Cannot read"):
        qam.load(tmp_path / "absent.qam")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch, data):
    path, fit = tmp_path / "m.qam", qam.fit("y ~ s(x)", data)
    path.write_bytes(b"old")

    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(qam.QAMError, match="No space"):
        fit.save(path)
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]


def test_the_callers_functions_are_supplied_again(tmp_path, data):
    functions = {"cube": lambda x: x**3, "unused": abs}
    fit = qam.fit("y ~ s(cube(x))", data, functions=functions)
    fit.save(tmp_path / "m.qam")
    with pytest.raises(qam.QAMError, match="cube"):
        qam.load(tmp_path / "m.qam")
    loaded = qam.load(tmp_path / "m.qam", functions={"cube": functions["cube"]})
    assert loaded.predict(data).equals(fit.predict(data))


def test_a_file_with_any_field_spoilt_is_refused_or_works(tmp_path):
    def places(value, place=()):
        keys = (
            value
            if isinstance(value, dict)
            else range(len(value))
            if isinstance(value, list)
            else ()
        )
        return [
            found for key in keys for found in [(*place, key), *places(value[key], (*place, key))]
        ]

    def spoil(text):
        document = inner = json.loads(text)
        *path, last = (found := places(document))[rng.integers(len(found))]
        for key in path:
            inner = inner[key]
        inner[last] = [None, "x", -1, [], {}, {"$array": 1}][rng.integers(6)]
        return json.dumps(document)

    rng, rows, refused = np.random.default_rng(0), draw(100), 0
    qam.fit("y ~ s(x, k=4) + g + offset(z)", rows).save(tmp_path / "good")
    for _ in range(300):
        try:
            model = qam.load(rewritten(tmp_path / "good", tmp_path / "bad", spoil))
            model.interval(rows), str(model.summary())
        except qam.QAMError:
            refused += 1
    assert refused > 150


@pytest.mark.parametrize("entry", ["qam.json", "arrays/0.npy"])
def test_a_small_file_that_unpacks_to_a_huge_one_is_refused_unread(entry, tmp_path, data):
    qam.fit("y ~ s(x)", data).save(tmp_path / "good")
    with (
        zipfile.ZipFile(tmp_path / "good") as old,
        zipfile.ZipFile(tmp_path / "bad", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name) + b" " * 80_000_000 * (name == entry))
    with pytest.raises(qam.QAMError, match="its size record"):
        qam.load(tmp_path / "bad")


@pytest.mark.parametrize("path", [None, 1, ["m.qam"], "a\0b"])
def test_what_is_no_path_is_refused(path, data):
    for use in (qam.fit("y ~ x", data).save, qam.load):
        with pytest.raises(qam.QAMError, match="the path of a file"):
            use(path)
