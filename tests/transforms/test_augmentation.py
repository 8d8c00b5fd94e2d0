import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import periodogram

import ecgflow

NAMES = ["wander", "noise", "gain", "polarity", "time-warp"]


def augmenter(name, **options):
    torch.manual_seed(0)
    rate = {"fs": 100} if name in ("wander", "time-warp") else {}
    return ecgflow.create("transform", name, **rate, **options).train()


@pytest.mark.parametrize("name", NAMES)
def test_it_changes_its_share_of_windows_and_only_in_training(name):
    step, windows = augmenter(name, p=0.3), torch.randn(2000, 2, 50)
    given = windows.clone()
    assert (step(windows) != given).flatten(1).any(1).float().mean() == pytest.approx(0.3, abs=0.04)
    assert torch.equal(step.eval()(windows), given)


@pytest.mark.parametrize("name", [*NAMES, "upright"])
def test_it_stays_on_the_batchs_device(name):
    assert augmenter(name)(torch.empty(4, 2, 50, device="meta")).device.type == "meta"


def test_wander_is_slow_and_within_its_amplitude():
    added = augmenter("wander", amplitude=0.2, high_hz=0.5)(torch.zeros(300, 1, 6000)).numpy()
    hertz, power = periodogram(added[:, 0], 100)
    assert 0.45 < hertz[power.argmax(1)].max() < 0.52
    assert 0.19 < np.abs(added).max() <= 0.2


def test_noise_and_gain_keep_to_their_ranges():
    assert augmenter("noise", std=0.1)(torch.zeros(300, 1, 5000)).std(2).max() == pytest.approx(
        0.1, abs=0.005
    )
    gains = augmenter("gain", factor=3)(torch.ones(3000, 1, 4))
    assert (gains == gains[..., :1]).all()
    assert [gains.min(), gains.median(), gains.max()] == pytest.approx([1 / 3, 1, 3], rel=0.06)


def test_time_warp_interpolates_as_numpy_does_and_moves_all_leads_alike():
    ramp, wave = np.arange(101.0), np.sin(np.arange(101.0) / 5)
    windows = torch.tensor(np.tile([ramp, wave], (500, 1, 1)))
    places, warped = (
        augmenter("time-warp", factor=1.5, shift_s=0.05)(windows).numpy().swapaxes(0, 1)
    )
    np.testing.assert_allclose(warped, np.interp(places, ramp, wave), atol=1e-9)
    stretch, middle = places[:, 51] - places[:, 50], places[:, 50]
    assert [stretch.min(), stretch.max()] == pytest.approx([1 / 1.5, 1.5], rel=0.02)
    assert [middle.min(), middle.max()] == pytest.approx([45, 55], abs=0.1)


def test_upright_gives_both_polarities_one_form():
    step, windows = augmenter("upright"), torch.randn(50, 2, 40)
    turned = step(windows)
    assert torch.equal(turned, step(-windows))
    centred = turned - turned.mean(2, keepdim=True)
    assert torch.equal(centred.amax(2), centred.abs().amax(2))


@pytest.mark.parametrize(
    ("name", "options"), [("gain", {"factor": 0.5}), ("noise", {"std": -1}), ("polarity", {"p": 2})]
)
def test_a_bad_option_is_named(name, options):
    with pytest.raises(ecgflow.EcgflowError, match=next(iter(options))):
        augmenter(name, **options)


@pytest.mark.slow
def test_augmentation_changes_the_training_and_no_test(cli, quick):
    for out, pipeline in (("plain", "[upright]"), ("run", f"[{', '.join(NAMES)}, upright]")):
        assert cli("fit", "-c", quick, f"--data.pipeline={pipeline}", "--out", out).status == 0
    assert cli("test", "run", "--out=again").status == 0
    plain, first, again = (pd.read_csv(f"{f}/predictions.csv") for f in ("plain", "run", "again"))
    pd.testing.assert_frame_equal(first, again, atol=1e-7)
    assert not np.allclose(first["p_ARR"], plain["p_ARR"], atol=1e-4)
    assert (result := cli("export", "run")).status == 0, result.err
