import collections
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.results import archive
from tests import beam, toy
from tests.checks import assert_near
from tests.released.runs import RUNS


def path_expectation():
    chain = rare.Chain(lambda key: 0.0, lambda key, x: x + jax.random.normal(key))
    options = {"steps": 3, "particles": 256, "paths": 2}
    return rare.path_expectation(
        0, chain, lambda x: x > 3, log_potential=lambda k, a, b: b - a, **options
    )


QUESTIONS = {
    "probability": lambda: beam.failure(devices=2),
    "quantile": RUNS["quantile"].ask,
    "evidence": RUNS["evidence"].ask,
    "path_expectation": path_expectation,
    "cut short": lambda: toy.ask(replicas=2, max_evaluations=166),
    "batched": lambda: jax.vmap(toy.ask)(jax.random.split(jax.random.key(0), 3)),
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "estimate.npz"


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_kind_of_copy_is_whole(question, file):
    estimate = QUESTIONS[question]()
    estimate.save(file)
    loaded, pickled = rare.Estimate.load(file), pickle.loads(pickle.dumps(estimate))
    for copy in (loaded, pickled, dataclasses.replace(estimate), jax.device_get(estimate)):
        beam.assert_same(copy, estimate)
        assert repr(copy) == repr(estimate)
        np.testing.assert_array_equal(copy.interval(0.9), estimate.interval(0.9))


def test_named_tuples_keep_their_fields_and_can_be_pickled(file):
    point = collections.namedtuple("Point", "x y")(np.arange(3), {1: (None, np.nan)})
    dataclasses.replace(toy.ask(), samples=point).save(file)
    samples = pickle.loads(pickle.dumps(rare.Estimate.load(file))).samples
    assert repr(samples) == repr(point)


def test_no_flipped_bit_or_cut_is_misread(file):
    tree = {"long": np.arange(3000, dtype=np.int32)}
    archive.write(file, "estimate", tree)
    whole, refused = file.read_bytes(), 0
    # The headers and the directory, where a plain read can miss the damage.
    places = [*range(500), *range(len(whole) - 140, len(whole))]
    flipped = [whole[:place] + bytes([whole[place] ^ 2]) + whole[place + 1 :] for place in places]
    for damaged in [*flipped, *(whole[:place] for place in places[::16])]:
        file.write_bytes(damaged)
        try:
            beam.assert_same(archive.read(file, "estimate"), tree)
        except rare.StorageError:
            refused += 1
    assert refused > 400


def test_a_later_version_asks_for_an_upgrade(file, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        toy.ask().save(file)
    with pytest.raises(rare.StorageError, match=r"version 99.*Upgrade"):
        rare.Estimate.load(file)


def test_another_kind_of_file_is_refused(file):
    np.savez(file, manifest=np.array([{}], object))
    with pytest.raises(rare.StorageError, match="not a jaxrare estimate"):
        rare.Estimate.load(file)


def test_a_failed_write_leaves_the_old_file(file, monkeypatch):
    toy.ask().save(file)
    before = file.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(archive.os, "fsync", full)
    with pytest.raises(OSError, match=r"estimate\.npz: No space"):
        toy.ask(1).save(file)
    assert list(file.parent.iterdir()) == [file] and file.read_bytes() == before


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_write_keeps_the_permissions(file, mode):
    archive.write(file, "estimate", 1)
    file.chmod(mode)
    archive.write(file, "estimate", 2)
    assert (archive.read(file, "estimate"), file.stat().st_mode & 0o777) == (2, mode)


def test_a_write_goes_through_a_link(file):
    (link := file.with_name("link")).symlink_to(file)
    toy.ask().save(link)
    assert link.is_symlink() and rare.Estimate.load(file).value == toy.ask().value


def test_a_batch_has_rows_with_their_own_status(tmp_path):
    def reach(start):
        walk = rare.Chain(start, lambda key, x: x + jax.random.normal(key) / 4)
        return rare.hitting_probability(0, walk, jnp.asarray, paths=256, samples=2)

    jax.vmap(reach)(jnp.array([0.5, 2.0])).save(tmp_path / "batch")
    batch = rare.Estimate.load(tmp_path / "batch")
    assert [row.status for row in batch] == [rare.Status.OK, rare.Status.STARTS_IN_TARGET]
    assert_near(batch[-2], 0.5)
    assert len(batch[1:]) == 1 and batch[0].samples.shape == (2, 256)
    with pytest.raises(TypeError, match="single one"):
        batch[0][0]
