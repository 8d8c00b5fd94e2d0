import numpy as np
import PIL.Image
import pytest
import torch
from sklearn.preprocessing import minmax_scale

import ecgflow
from ecgflow.transforms.pipeline import Pipeline

OZNET = ["minmax", "cwt", {"name": "image", "size": 32}, "center"]


def test_resizing_equals_pillow():
    maps = torch.rand(1, 1, 61, 500) * 7 + 2
    level = ((maps - maps.min()) / (maps.max() - maps.min()))[0, 0].numpy()
    expected = PIL.Image.fromarray(level).resize((227, 227), PIL.Image.Resampling.BILINEAR)
    image = ecgflow.create("transform", "image", colormap="magnitude")(maps)
    assert image.shape == (1, 1, 227, 227)
    np.testing.assert_allclose(image[0, 0], np.asarray(expected), atol=1e-4)


def test_jet_passes_through_its_anchor_colours():
    maps = torch.linspace(0, 1, 9).expand(1, 1, 9, 9)
    colours = ecgflow.create("transform", "image", size=9)(maps)[0, :, 0].T
    navy, blue, cyan, yellow = [0, 0, 0.5], [0, 0, 1], [0, 1, 1], [1, 1, 0]
    expected = [navy, blue, cyan, yellow, [1, 0, 0], [0.5, 0, 0]]
    np.testing.assert_allclose(colours[[0, 1, 3, 5, 7, 8]], expected, atol=1e-6)


def test_each_lead_gets_its_own_scale_and_channels():
    image, maps = ecgflow.create("transform", "image", size=8), torch.rand(2, 1, 10, 40)
    both = image(torch.cat([maps, 5 * maps.flip(3)], 1))
    torch.testing.assert_close(both[:, :3], image(maps))
    torch.testing.assert_close(both[:, 3:], image(maps.flip(3)))


def test_minmax_equals_scikit_learn_also_for_a_constant():
    windows = torch.randn(3, 2, 50)
    windows[1, 0] = 4
    expected = minmax_scale(windows.flatten(0, 1), axis=1)
    result = ecgflow.create("transform", "minmax")(windows).flatten(0, 1)
    np.testing.assert_allclose(result, expected, atol=1e-6)


def test_center_subtracts_the_mean_image_of_uneven_batches():
    pipeline, windows = Pipeline(OZNET, 128, 1, 200), torch.randn(7, 1, 200)
    images = pipeline(windows)
    pipeline.fit(lambda: windows.split(3))
    torch.testing.assert_close(pipeline(windows), images - images.mean(0))


def test_a_description_and_a_state_rebuild_the_pipeline():
    pipeline, windows = Pipeline(OZNET, 128, 2, 200), torch.randn(4, 2, 200)
    pipeline.fit(lambda: [windows])
    rebuilt = Pipeline(pipeline.description, 128, 2, 200)
    rebuilt.load_state_dict(pipeline.state_dict())
    assert rebuilt.output_shape == (6, 32, 32)
    assert pipeline.description[1]["wavelet"] == "amor"
    assert torch.equal(rebuilt(windows), pipeline(windows))


def test_steps_in_the_wrong_order_are_refused():
    with pytest.raises(ecgflow.EcgflowError, match="or `hht` before it"):
        Pipeline(["image", "cwt"], 128, 1, 200)
