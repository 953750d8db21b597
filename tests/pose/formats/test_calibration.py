import numpy as np
import pytest

from asx_jax.pose import read_calibration

TOML = """[cam_0]
name = "side"
size = [ 1280, 720,]
matrix = [ [ 1000.0, 0.0, 640.0,], [ 0.0, 1000.0, 360.0,], [ 0.0, 0.0, 1.0,],]
distortions = [ 0.1, 0.0, 0.0, 0.0,]
rotation = [ 0.0, 0.0, 1.5707963267948966,]
translation = [ 0.0, 0.0, 4.0,]
fisheye = false

[metadata]
error = 0.5
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "cameras.toml").write_text(text)
        return read_calibration(tmp_path / "cameras.toml", **options)

    return read


def test_a_point_lands_where_opencvs_conventions_put_it(read):
    camera, names, sizes = read(TOML, scale=1000)
    assert (names, sizes.tolist()) == (("side",), [[1280, 720]])
    # A quarter turn about z takes x to y, and the lens stretches a radius of 0.5 by 1.025.
    np.testing.assert_allclose(camera.project([[2000, 0, 0]]), [[[640, 872.5]]], atol=1e-3)


@pytest.mark.parametrize("zeros", [4, 6])
def test_opencvs_further_distortions_may_be_zero(read, zeros):
    camera = read(TOML.replace("0.1, 0.0,", "0.1," * 6 + "0," * zeros)).camera
    assert camera.distortion.tolist() == [[0.1] * 6 + [0, 0]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("false", "true", "camera cam_0: a fisheye"),
        ("translation", "shift", "camera cam_0: translation is missing"),
        ("0.1, 0.0,", "0.1,", "distortions must be finite numbers of shape"),
        ("4.0", "nan", "translation must be finite"),
        ("4.0", '"far"', "translation must be finite"),
        ("[ 0.0, 0.0, 1.0,]", "[ 640, 360, 1.0,]", "matrix must be"),
        ("[cam_0]", "[cam_0", "not valid TOML.*line 1"),
        ("0.1, 0.0,", "0.1," * 10, "thin prism"),
        pytest.param("false", "[" * 600 + "]" * 600, "nested beyond the limit", id="nested"),
        ("[cam_0]", "", "has no camera"),
    ],
)
def test_a_wrong_file_is_refused(read, old, new, message):
    with pytest.raises(ValueError, match=f"cameras.toml.*{message}"):
        read(TOML.replace(old, new))


@pytest.mark.parametrize(
    ("toml", "arrays", "scale"),
    [
        ("pose2sim/Calib_qualisys.toml", "pose2sim/balancing_openpose.npz", 1000),
        ("fly/calibration.toml", "fly/fly_lightningpose.npz", 1),
    ],
)
def test_real_calibrations(data_dir, toml, arrays, scale):
    camera = read_calibration(data_dir("detections") / toml, scale=scale).camera
    truth = np.load(data_dir("detections") / arrays)
    np.testing.assert_allclose(camera.intrinsics, truth["K"], rtol=1e-6)
    np.testing.assert_allclose(camera.rotation, truth["R"], atol=1e-6)
    np.testing.assert_allclose(camera.translation, truth["t"], rtol=1e-6)
