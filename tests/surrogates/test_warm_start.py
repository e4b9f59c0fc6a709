import jax
import numpy as np

from jaxrare.surrogates import gaussian_process


def test_a_warp_keeps_its_place_when_the_scores_are_standardised_anew(monkeypatch):
    points = np.random.default_rng(0).normal(size=(160, 2)) * 3
    scores = np.exp(points.sum(1) / 2)
    with jax.enable_x64():
        first = gaussian_process.fit(points[:60], scores[:60], 160, None, True)
        monkeypatch.setattr(gaussian_process, "_ITERATIONS", 0)
        low = scores < np.median(scores)
        later = gaussian_process.fit(points[low], scores[low], 160, first, False)
    bends = [one.centre + one.scale * one.kernel.shift for one in (first, later)]
    assert later.scale < first.scale / 5
    assert abs(bends[1] - bends[0]) < 0.5 * later.scale
