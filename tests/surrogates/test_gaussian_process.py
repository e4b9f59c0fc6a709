import numpy as np
from scipy import optimize

from jaxrare.surrogates import gaussian_process
from jaxrare.surrogates.gaussian_process import Kernel, Process, Warp

POINTS = np.random.default_rng(0).normal(size=(160, 2)) * 3


def parts(numbers):
    kernel = Kernel(numbers[:5], numbers[5:7], numbers[7:11].reshape(2, 2))
    return kernel, Warp(0.3, 2.0, *numbers[11:])


def test_the_gradient_of_the_loss_agrees_with_differences():
    numbers, scores = np.random.default_rng(1).normal(size=13) / 2, np.sin(POINTS).sum(1)

    def loss(numbers):
        return gaussian_process.loss(*parts(numbers), POINTS, scores)

    differences = optimize.approx_fprime(numbers, lambda numbers: loss(numbers)[0], 1e-6)
    np.testing.assert_allclose(loss(numbers)[1], differences, atol=1e-3)


def test_a_call_that_is_left_out_is_predicted_as_by_the_others():
    (kernel, warp), scores = parts(np.linspace(-1, 1, 13)), np.sin(POINTS).sum(1)
    residuals, deviations = Process(kernel, warp, POINTS, scores).left_out()
    mean, deviation = Process(kernel, warp, POINTS[1:], scores[1:]).predict(POINTS[:1])
    np.testing.assert_allclose(warp.inverse(mean + residuals[0]), scores[0])
    np.testing.assert_allclose(deviation, deviations[0])


def test_a_warp_keeps_its_place_when_the_scores_are_standardised_anew(monkeypatch):
    scores = np.exp(POINTS.sum(1) / 2)
    first = gaussian_process.fit(POINTS[:60], scores[:60], None, True)
    monkeypatch.setattr(gaussian_process, "_EVALUATIONS", 0)
    low = scores < np.median(scores)
    later = gaussian_process.fit(POINTS[low], scores[low], first, False).warp
    bends = [warp.centre + warp.scale * warp.shift for warp in (first.warp, later)]
    assert later.scale < first.warp.scale / 5
    assert abs(bends[1] - bends[0]) < 0.5 * later.scale
