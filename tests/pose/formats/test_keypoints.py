"""Every format is written here from one known clip, and must read back to it."""

import json
import pickle
import warnings

import numpy as np
import pytest

from asx_jax.pose import LAYOUTS, read_keypoints

SIZE = (1280, 720)
HEIGHTS = {  # of a standing figure, from the top of its head, in pixels
    **{"head": 5, "eye": 20, "ear": 24, "nose": 28, "mouth": 36, "neck": 55, "thorax": 65},
    **{"shoulder": 70, "spine": 135, "elbow": 135, "wrist": 195, "hip": 200, "pelvis": 200},
    **{"knee": 295, "ankle": 385, "heel": 395, "toe": 400, "foot": 400},
}


def figure(layout="coco17", frames=12, x=300.0, scale=1.0):
    """Values (frames, J, 3) of someone who drifts to the right, each joint with its own score."""
    rng, joints = np.random.default_rng(0), []
    for name in LAYOUTS[layout]:
        down = next((y for part, y in HEIGHTS.items() if part in name.split("_")), 205)
        side = ("left" in name) - ("right" in name)
        joints.append([side * (8 if down < 50 else 35), down])
    points = scale * (joints + rng.normal(0, 1, (frames, len(joints), 2))) + [x, 100]
    points[..., 0] += 3 * np.arange(frames)[:, None]
    return np.dstack([points, rng.uniform(0.5, 1, points.shape[:2])]).round(3)


def fractions(values):
    return values / [*SIZE, 1]


def dump(path, content):
    path.write_text(json.dumps(content))
    return path


def rows(path, table, delimiter=","):
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in table))
    return path


def openpose(folder, frames, key="pose_keypoints_2d"):
    """`frames` lists the people of each frame."""
    for number, people in enumerate(frames):
        people = [{"person_id": [-1], key: each.ravel().tolist()} for each in people]
        dump(folder / f"cam2_{number}_keypoints.json", {"version": 1.3, "people": people})
    return folder


def results(folder, values, name="{}.jpg".format):
    found = [{"image_id": name(n), "keypoints": v.ravel().tolist()} for n, v in enumerate(values)]
    return dump(folder / "results.json", sorted(found, key=lambda each: str(each["image_id"])))


def instances(values):
    return [{"keypoints": values[:, :2].tolist(), "keypoint_scores": values[:, 2].tolist()}]


def mmpose(values):
    return [{"frame_id": n, "instances": instances(v)} for n, v in enumerate(values)]


def yolo(folder, values, *rest):
    for number, each in enumerate(values):
        line = [0, 0.5, 0.5, 0.2, 0.6, *(each / [*SIZE, 1][: each.shape[1]]).ravel(), *rest]
        rows(folder / f"clip_{number}.txt", [line], " ")
    return folder


def deeplabcut(values):
    names = LAYOUTS["coco17"]
    header = [["scorer", *["net"] * 51], ["bodyparts", *np.repeat(names, 3)]]
    header += [["coords", *["x", "y", "likelihood"] * 17]]
    return header + [[n, *v.ravel()] for n, v in enumerate(values)]


def with_depth(values):
    return np.insert(fractions(values), 2, -0.4, axis=-1)


def wide(values, heading):
    fields = ("x", "y", "z", "visibility")
    header = [heading(j, n, f) for j, n in enumerate(LAYOUTS["coco17"]) for f in fields]
    return [["frame", *header], *([n, *v.ravel()] for n, v in enumerate(with_depth(values)))]


def long(values):
    body = ([n, j, *v] for n, each in enumerate(with_depth(values)) for j, v in enumerate(each))
    return [["frame", "landmark", "x", "y", "z", "visibility"], *body]


def landmarks(values):
    keys = ("x", "y", "z", "visibility")
    return [[dict(zip(keys, v, strict=True)) for v in each] for each in with_depth(values)]


def save(folder, array=None, **arrays):
    np.savez(folder / "a.npz", **arrays) if arrays else np.save(folder / "a.npy", array)
    return folder / ("a.npz" if arrays else "a.npy")


def european(table):
    return [["Trial 1"], [], *([str(cell).replace(".", ",") for cell in row] for row in table)]


WRITERS = {
    "openpose": lambda d, v: openpose(d, v[:, None]),
    "openpose 1.0": lambda d, v: openpose(d, v[:, None], "pose_keypoints"),
    "pattern": lambda d, v: openpose(d, v[:, None]) / "cam2_*.json",
    "list": lambda d, v: sorted(openpose(d, v[:, None]).iterdir()),
    "alphapose": results,
    "coco": lambda d, v: results(d, v, int),
    "mmpose": lambda d, v: dump(d / "any.name", mmpose(v)),
    "mmpose demo": lambda d, v: dump(d / "a.json", {"instance_info": mmpose(v)}),
    "json lines": lambda d, v: rows(d / "a.jsonl", [[json.dumps(each)] for each in mmpose(v)]),
    "yolo": yolo,
    "yolo tracked": lambda d, v: yolo(d, v, 0.9, 4),
    "deeplabcut": lambda d, v: rows(d / "a.csv", deeplabcut(v)),
    "spreadsheet": lambda d, v: rows(d / "a.csv", european(deeplabcut(v)), ";"),
    "named columns": lambda d, v: rows(d / "a.csv", wide(v, "{1}_{2}".format)),
    "counted columns": lambda d, v: rows(d / "a.tsv", wide(v, "{2}{0}".format), "\t"),
    "row for each joint": lambda d, v: rows(d / "a.csv", long(v)),
    "landmarks": lambda d, v: dump(d / "a.json", landmarks(v)),
    "tasks": lambda d, v: dump(d / "a.json", [{"pose_landmarks": [x]} for x in landmarks(v)]),
    "npy": save,
    "npy with depth": lambda d, v: save(d, with_depth(v)),
    "npz": lambda d, v: save(d, keypoints=v[..., :2], scores=v[..., 2]),
}


def assert_holds(track, values):
    np.testing.assert_allclose(track.points, values[..., :2], rtol=1e-6)
    np.testing.assert_allclose(track.confidence, np.nan_to_num(values[..., 2]), rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_each_format_reads_back_in_the_order_of_its_frames(tmp_path, write):
    values = figure()
    written = values.copy()
    written[3, 5], written[4, 6, :2], values[[3, 4], [5, 6]] = 0, 0, np.nan
    track = read_keypoints(write(tmp_path, written), image_size=SIZE)
    assert_holds(track, values)
    assert track.names == LAYOUTS["coco17"]
    assert track.frames.tolist() == list(range(12))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_is_told_by_the_count_and_the_shape(tmp_path, layout):
    assert read_keypoints(save(tmp_path, figure(layout))).names == LAYOUTS[layout]


def test_a_layout_that_the_points_do_not_show_is_asked_for(tmp_path):
    path = save(tmp_path, np.random.default_rng(0).uniform(100, 500, (9, 25, 2)))
    with pytest.raises(ValueError, match="25 joints can be body25 or body25b"):
        read_keypoints(path)
    assert read_keypoints(path, names="body25b").names == LAYOUTS["body25b"]
    with pytest.raises(ValueError, match="has 25 joints, but 17 are named"):
        read_keypoints(path, names="coco17")
    assert read_keypoints(save(tmp_path, figure()[:, :9])).names is None


@pytest.mark.parametrize("seed", range(5))
def test_one_person_is_followed_past_bystanders_and_gaps(tmp_path, seed):
    rng, subject = np.random.default_rng(seed), figure("body25", 80)
    nearer, alone = figure("body25", 80, 900, 1.4), figure("body25", 80, 1100, 0.8)
    subject[30:45] = subject[60:62] = np.nan
    nearer[:20] = nearer[36:] = np.nan  # comes and goes, and is left alone for a while
    alone[:38] = alone[42:] = np.nan  # is never seen with anyone
    everyone = np.stack([subject, nearer, alone], axis=1)
    frames = [[x for x in rng.permutation(each) if np.isfinite(x).all()] for each in everyone]
    with pytest.warns(UserWarning, match="several people.* in 63 of 80 frames.* in 16"):
        assert_holds(read_keypoints(openpose(tmp_path, frames)), subject)
    assert_holds(read_keypoints(tmp_path, person=1), nearer)
    with pytest.raises(ValueError, match="no person 3, only 0 to 2"):
        read_keypoints(tmp_path, person=3)


def test_people_who_cross_keep_their_identities(tmp_path):
    near, far = figure(frames=60), figure(frames=60, scale=0.75)[::-1]
    openpose(tmp_path, [pair[:: (-1) ** n] for n, pair in enumerate(zip(near, far, strict=True))])
    assert_holds(read_keypoints(tmp_path, person=0), near)
    assert_holds(read_keypoints(tmp_path, person=1), far)


def test_someone_who_moves_far_between_frames_is_still_followed(tmp_path):
    values = figure()
    values[..., 0] += 400 * np.arange(12)[:, None]
    assert_holds(read_keypoints(results(tmp_path, values)), values)


def test_individuals_are_chosen_by_name(tmp_path):
    small, large = figure(scale=0.5), figure(x=700)
    table = [a + b[1:] for a, b in zip(deeplabcut(small), deeplabcut(large), strict=True)]
    table.insert(1, ["individuals", *["pup"] * 51, *["dam"] * 51])
    path = rows(tmp_path / "a.csv", table)
    assert_holds(read_keypoints(path, person="pup"), small)
    assert_holds(read_keypoints(path, person=0), large)
    with pytest.raises(ValueError, match="no person 'sire'; its ids are pup, dam"):
        read_keypoints(path, person="sire")


def test_frames_without_a_file_are_missing(tmp_path):
    values = figure()
    (yolo(tmp_path, values[..., :2]) / "clip_4.txt").unlink()
    (tmp_path / "clip_7.txt").write_text("")
    (tmp_path / "classes.txt").write_text("person")
    values[..., 2], values[[4, 7]] = 1, np.nan
    assert_holds(read_keypoints(tmp_path, image_size=SIZE), values)


def test_unrelated_pictures_get_a_row_each(tmp_path):
    with pytest.warns(UserWarning, match="a picture of its own"):
        track = read_keypoints(results(tmp_path, figure(), lambda n: 1000 * n**2))
    assert_holds(track, figure())
    assert track.frames[2] == 4000


def test_scores_come_out_between_0_and_1(tmp_path):
    values = figure()
    values[0, 0, 2] = 1.07
    assert read_keypoints(results(tmp_path, values)).confidence[0, 0] == 1
    with pytest.warns(UserWarning, match="scores reach 53.5"):
        scaled = read_keypoints(results(tmp_path, values * [1, 1, 50])).confidence
    top = np.quantile(values[..., 2], 0.9)
    np.testing.assert_allclose(scaled, (values[..., 2] / top).clip(max=1), rtol=0.01)
    values[..., 2] = np.arange(17) % 3
    assert read_keypoints(results(tmp_path, values)).confidence[0, :3].tolist() == [0, 0.5, 1]


def test_a_centred_array_keeps_its_origin(tmp_path):
    points = figure("h36m")[..., :2]
    points -= points[:, :1]
    np.testing.assert_allclose(read_keypoints(save(tmp_path, points)).points, points, atol=1e-4)


def test_an_npz_gives_its_views_size_and_rate(tmp_path):
    points = np.stack([figure(), figure(x=600)])[..., :2]
    path = save(tmp_path, points2d=points, image_size=[[640, 480], SIZE], fps=60)
    with pytest.raises(ValueError, match="2 views of 12 frames"):
        read_keypoints(path)
    track = read_keypoints(path, view=1)
    np.testing.assert_allclose(track.points, points[1], rtol=1e-6)
    assert (track.image_size, track.frame_rate) == (SIZE, 60)


def edited(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    return path


def damaged(folder, values, old, new):
    return edited(openpose(folder, values[:, None]) / "cam2_7_keypoints.json", old, new).parent


def raw(folder, content, name="a.bin"):
    (folder / name).write_bytes(content)
    return folder / name


def with_row(folder, values, row):
    return rows(folder / "a.csv", [*deeplabcut(values), row])


REFUSED = {
    r"cam2_7_keypoints.json, line 1.*cut short": lambda d, v: damaged(d, v, "]}]}", ""),
    "frame 7: pose_keypoints_2d has 52": lambda d, v: damaged(d, v, '2d": [', '2d": [1, '),
    "frame 7: a person has 18 joints": lambda d, v: damaged(d, v, '2d": [', '2d": [1, 1, 1, '),
    "frame 7: .*regular list of numbers": lambda d, v: damaged(d, v, '2d": [', '2d": ["a", '),
    "frame 7: a person has no": lambda d, v: damaged(d, v, "pose_keypoints_2d", "box"),
    "no person is detected in any of 3": lambda d, v: openpose(d, [[], [], []]),
    "every joint is missing": lambda d, v: openpose(d, 0 * v[:, None]),
    "one pattern, such as": lambda d, v: dump(openpose(d, v[:, None]) / "b_1.json", {}).parent,
    "fractions of the image's width and height": yolo,
    "frame 0, line 1: a box without keypoints": lambda d, v: yolo(d, v[:, :0]),
    "not 2 or 3 for each of 17": lambda d, v: yolo(d, v[:, :5]),
    "world landmarks": lambda d, v: save(d, (v - v.mean(axis=1, keepdims=True))[..., :2] / 400),
    "third column reaches .* depth": lambda d, v: save(d, v * [1, 1, 5]),
    "frame 0: joint 0 .* may be depth": lambda d, v: results(d, v * [1, 1, 3000]),
    "no score: the third column": lambda d, v: save(d, v - [0, 0, 1.2]),
    "has -0.0.* may be depth": lambda d, v: save(d, (v - [0, 0, 0.75]) * [1, 1, 0.2]),
    "frame 0: the keypoints are 3D": lambda d, v: dump(
        d / "a.json", [{"instances": [{"keypoints": v[0].tolist(), "keypoint_scores": [1] * 17}]}]
    ),
    "which is no pixel": lambda d, v: save(d, v * [np.inf, 1, 1]),
    r"line 16 \(frame 12\): the row has 3 of 52": lambda d, v: with_row(d, v, [12, 1, 2]),
    "frame 12.*column 2, found 'x'": lambda d, v: with_row(d, v, [12, *"x" * 51]),
    "jump from 11 to 99999999": lambda d, v: with_row(d, v, [99999999, *v[0].ravel()]),
    "differ in more than a frame number": lambda d, v: results(d, v, lambda n: f"{n % 2}_{n}"),
    r"shape \(12, 51\)": lambda d, v: save(d, v.reshape(12, -1)),
    "holds a pickle": lambda d, v: save(d, np.array([{}])),
    "is a pickle": lambda d, v: raw(d, pickle.dumps(v)),
    "cannot be read as NumPy": lambda d, v: raw(d, save(d, v).read_bytes()[:-9]),
    "HDF5": lambda d, v: raw(d, b"\x89HDF\r\n"),
    "is footage": lambda d, v: raw(d, b"\0\0\0 ftyp", "a.mp4"),
    "is empty": lambda d, v: raw(d, b""),
    "no known format": lambda d, v: raw(d, b"a,b\n1,2\n"),
    "its keys: name": lambda d, v: dump(d / "a.json", {"name": 1}),
}


@pytest.mark.parametrize(("message", "write"), REFUSED.items(), ids=REFUSED)
def test_a_bad_file_is_named_with_the_cause(tmp_path, message, write):
    path = write(tmp_path, figure())
    with pytest.raises(ValueError, match=message) as refusal:
        read_keypoints(path)
    assert str(tmp_path) in str(refusal.value)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["alphapose", "mmpose", "tasks", "deeplabcut", "named columns"])
def test_damage_anywhere_is_read_or_refused(tmp_path, name):
    path, rng = WRITERS[name](tmp_path, figure(frames=2)), np.random.default_rng(0)
    text, refusals = path.read_text(), []
    for place in rng.integers(len(text), size=80):
        path.write_text(text[:place] + rng.choice([*'[]{},"\n-e', ""]) + text[place + 2 :])
        try:
            assert not np.isinf(read_keypoints(path, image_size=SIZE).points).any()
        except ValueError as error:
            refusals.append(str(error))
    assert refusals
    assert [message for message in refusals if str(path) not in message] == []


@pytest.fixture
def real(data_dir):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield data_dir("detections")


@pytest.mark.parametrize("view", range(4))
def test_pose2sims_subject_is_followed(real, view):
    track = read_keypoints(real / "pose2sim" / "openpose" / f"cam{view + 1}_json")
    truth = np.load(real / "pose2sim" / "balancing_openpose.npz")
    assert track.names == tuple(truth["joint_names"])
    np.testing.assert_allclose(track.points, truth["points2d"][view], atol=1e-3)


def test_real_tables_agree_with_their_arrays(real):
    track = read_keypoints(next(real.glob("fly/*Cam-B*.csv")))
    truth = read_keypoints(real / "fly" / "fly_lightningpose.npz", view=1)
    assert track.names == truth.names
    np.testing.assert_allclose(track.points, truth.points, atol=1e-3)
    walk = read_keypoints(real / "opencap" / "walk.npz")
    for path in real.glob("formats/mediapipe/*"):
        track = read_keypoints(path, image_size=walk.image_size)
        assert track.names == walk.names
        np.testing.assert_allclose(track.points, walk.points[: len(track.points)], atol=0.01)


@pytest.mark.parametrize(
    ("name", "layout", "frames"),
    [
        ("alphapose/alphapose-results.json", "halpe26", 809),
        ("coco/annotations.json", "coco17", 4),
        ("mmpose/inferencer_image.json", "coco17", 1),
        ("mmpose/inferencer_video_wholebody.json", "coco_wholebody", 41),
        ("openpose/30_*", "body25", 3),
        ("openpose/body25_*", "body25", 3),
        ("openpose/no_version_keypoints.json", "body25", 1),
    ],
)
def test_real_files_of_each_detector(real, name, layout, frames):
    track = read_keypoints(real / "formats" / name)
    assert track.names == LAYOUTS[layout]
    assert track.confidence.any(axis=1).sum() == frames
