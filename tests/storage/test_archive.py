"""`Result.save` and `jt.load`."""

import collections
import dataclasses
import json
import os
import pickle
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases

import jaxtemper as jt
from jaxtemper._record import Draws
from jaxtemper._storage import codec
from jaxtemper._storage.archive import result_of

pytestmark = pytest.mark.quick
FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSIONS = sorted(FIXTURES.glob("v*"))
Pair = collections.namedtuple("Pair", "z a")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Atom:
    place: np.ndarray
    spin: np.ndarray


@pytest.fixture(scope="module")
def result():
    return jt.load(VERSIONS[-1] / "stored.npz")


def test_there_is_a_fixture_of_the_present_formats():
    from jaxtemper._storage import archive, checkpoint, sweeps

    assert (
        FIXTURES / f"v{archive.VERSIONS[-1]}.{checkpoint.VERSIONS[-1]}.{sweeps.VERSIONS[-1]}"
        in VERSIONS
    )


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_stored_results_open(folder):
    expected = json.loads((folder / "expected.json").read_text())
    stored, streamed = jt.load(folder / "stored.npz"), jt.load(folder / "streamed.npz")
    assert stored.betas.tolist() == expected["betas"]
    assert (stored.num_evaluations is None) == (folder.name < "v3")
    assert stored.draws()["u"][0].tolist() == expected["first chain"]
    with cases.quietly():
        # A later estimator may differ a little, but not by the error of 0.05.
        assert abs(stored.expectation(cases.is_right).value - expected["stored"]) < 1e-3
        assert abs(streamed.expectation("right").value - expected["streamed"]) < 1e-3
        assert "21 chains" in repr(stored) and "21 chains" in repr(streamed)


def test_a_stored_angle_keeps_its_period():
    with pytest.warns(jt.TemperingWarning) as caught:
        jt.load(FIXTURES / "v8.8.1" / "angle.npz").expectation(abs)
    assert "repeats every 6.283" in str(caught[0].message)


def test_any_pytree_of_draws_comes_back(result, tmp_path):
    u = result._record[Draws].position["u"]
    leaves = [u > 0, u.astype(np.int8), u.astype(jnp.bfloat16), u[:, None][:, :0], u.astype(float)]
    position = {"a/b": [leaves[0], None, (leaves[1],)], "n": {3: Pair(*leaves[2:4])}}
    atom = Atom(leaves[4], np.asfortranarray(u))
    draws = dataclasses.replace(result._record[Draws], position=position | {"z": atom})
    record = dataclasses.replace(
        result._record, recorders=result._record.recorders | {"draws": draws}
    )
    result_of(record).save(tmp_path / "result")
    found = jt.load(tmp_path / "result")._record[Draws].position
    assert type(found["a/b"]) is list and found["a/b"][1] is None
    assert type(found["a/b"][2]) is tuple
    assert (type(found["n"][3]).__name__, found["n"][3]._fields) == ("Pair", ("z", "a"))
    assert list(found["z"]) == ["place", "spin"]
    for new, old in zip(jax.tree.leaves(found), [*leaves, u], strict=True):
        assert (new.dtype, new.shape, new.tobytes()) == (old.dtype, old.shape, old.tobytes())
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_numbers_keep_their_type_and_arrays_their_order():
    cube = np.arange(24.0).reshape(2, 3, 4).transpose(1, 2, 0)
    values = [np.float32(0.1), np.True_, np.array(2), 0.1, -np.inf, 2**70, "ν", cube]
    tree, arrays = codec.encode(values)
    found = codec.decode(json.loads(json.dumps(tree, allow_nan=False)), arrays)
    assert list(map(type, found)) == list(map(type, values))
    assert cases.tree_equal(found, values) and found[-1].strides == cube.strides


def test_the_stored_names_are_those_of_the_fixture_and_none_is_a_class(tmp_path):
    for path in VERSIONS[-1].glob("*.npz"):
        jt.load(path).save(tmp_path / "again")
        with np.load(path) as old, np.load(tmp_path / "again") as new:
            assert new.files == old.files and new["header"].tobytes() == old["header"].tobytes()
            assert b'"class"' not in old["header"].tobytes()
    with np.load(VERSIONS[-1] / "stored.npz") as members:
        assert members["recorders/draws/position/u"].shape == (16, 3, 21)


def test_saving_over_a_private_file_keeps_it_private(result, tmp_path):
    (tmp_path / "result").touch(0o600)
    result.save(tmp_path / "result")
    assert (tmp_path / "result").stat().st_mode & 0o777 == 0o600


def test_a_failed_save_leaves_the_old_file(result, tmp_path):
    (tmp_path / "result").write_bytes(b"old")
    with mock.patch.object(os, "fsync", side_effect=OSError("full")), pytest.raises(OSError):
        result.save(tmp_path / "result")
    assert cases.contents(tmp_path) == {tmp_path / "result": b"old"}
    with pytest.raises(FileNotFoundError, match="Create it"):
        result.save(tmp_path / "absent" / "result")


def test_no_damage_passes_in_silence(result, tmp_path):
    whole, path = (VERSIONS[-1] / "stored.npz").read_bytes(), tmp_path / "result"
    refusals = 0
    for place in np.linspace(2, len(whole) - 1, 100).astype(int):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="damaged"):
            jt.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            found = jt.load(path)
        except ValueError:
            refusals += 1
        else:
            cases.assert_same_bits(found, result)  # The bit was one of a date, or the like.
    assert refusals > 80


def test_foreign_and_newer_files_are_refused(tmp_path):
    path, members = tmp_path / "file.npz", dict(np.load(VERSIONS[-1] / "stored.npz"))
    newer = json.dumps(json.loads(members["header"].tobytes()) | {"version": 99}).encode()
    for message, arrays in (
        ("newer format.*Upgrade", members | {"header": np.frombuffer(newer, np.uint8)}),
        (
            "no release has written",
            members | {"header": np.frombuffer(newer.replace(b"99,", b"5,", 1), np.uint8)},
        ),
        ("not a jaxtemper result", {"x": np.zeros(3)}),
        ("damaged.*pickle", members | {"betas": np.array([{}], object)}),
    ):
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=message):
            jt.load(path)
    path.write_text("x,y\n1,2\n")
    with pytest.raises(ValueError, match="not a jaxtemper result"):
        jt.load(path)
    for name, message in (
        ("sweep", "same call"),
        ("warm-up", "no draws yet"),
        (".", "no checkpoint"),
    ):
        with pytest.raises(ValueError, match=message):
            jt.load(VERSIONS[-1] / name)
    with pytest.raises(FileNotFoundError):
        jt.load(tmp_path / "absent")


@pytest.mark.quick
def test_an_array_that_has_been_through_pickle_is_stored_whole():
    array = pickle.loads(pickle.dumps(np.array([1.0, 0.5])))
    tree, arrays = codec.encode(array)
    for written in (arrays, {"": array.view(np.uint64)}):  # The second is as a release wrote it.
        found = codec.decode(tree, written)
        assert found.dtype == np.float64 and found.tolist() == [1.0, 0.5]
