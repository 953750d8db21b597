"""Every format is written here from one known clip, and must read back to it."""

import datetime
import json
import pickle
import warnings

import numpy as np
import pytest

from asx_jax.pose import LAYOUTS, Skeleton, read_keypoints, write_motion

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
    "alphapose as cmu": lambda d, v: dump(
        d / "a.json", {f"{n}.jpg": {"bodies": [{"joints": [*x.flat]}]} for n, x in enumerate(v)}
    ),
    "sleap": lambda d, v: sleap(d, [(n, "", each) for n, each in enumerate(v)]),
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
    "numbers with a point": lambda d, v: rows(
        d / "a.csv", [long(v)[0], *np.array(long(v)[1:], float)]
    ),
    "landmarks": lambda d, v: dump(d / "a.json", landmarks(v)),
    "tasks": lambda d, v: dump(d / "a.json", [{"pose_landmarks": [x]} for x in landmarks(v)]),
    "npy": save,
    "npy with depth": lambda d, v: save(d, with_depth(v)),
    "npz": lambda d, v: save(d, keypoints=v[..., :2], scores=v[..., 2]),
}


def assert_holds(track, values):
    np.testing.assert_allclose(track.points, values[..., :2], rtol=1e-6)
    np.testing.assert_allclose(track.confidence, np.nan_to_num(values[..., 2]), rtol=1e-6)


@pytest.mark.filterwarnings("error", "ignore:.*guessing that its 17 joints are coco17")
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_each_format_reads_back_in_the_order_of_its_frames(tmp_path, write):
    values = figure()
    written = values.copy()
    written[3, 5], written[4, 6, :2], values[[3, 4], [5, 6]] = 0, 0, np.nan
    track = read_keypoints(write(tmp_path, written), image_size=SIZE)
    assert_holds(track, values)
    assert track.names == LAYOUTS["coco17"]
    assert track.frames.tolist() == list(range(12))


@pytest.mark.filterwarnings("error")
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


def numbered(folder, values, numbers, fields="xyzv"):
    table = with_depth(values)[..., ["xyzv".index(field) for field in fields]]
    header = [f"{field}{number}" for number in numbers for field in fields]
    return rows(folder / "a.csv", [header, *table.reshape(len(table), -1)])


def test_numbered_joints_keep_their_numbers(tmp_path):
    values, names = figure("mediapipe")[:, 11:29], LAYOUTS["mediapipe"][11:29]
    with pytest.warns(UserWarning, match="numbered 11 to 28, which are read as MediaPipe's"):
        track = read_keypoints(numbered(tmp_path, values, range(11, 29)), image_size=SIZE)
    assert_holds(track, values)
    assert track.names == names
    path = numbered(tmp_path, values, range(11, 29), "xy")
    with pytest.raises(ValueError, match=r"numbered 11 to 28.*--joints"):
        read_keypoints(path, image_size=SIZE)
    assert read_keypoints(path, image_size=SIZE, names="mediapipe").names == names


def test_a_doubtful_layout_is_said(tmp_path):
    some = dump(tmp_path / "a.json", landmarks(figure("mediapipe")[:, :17]))
    for path in (some, save(tmp_path, figure("mediapipe")[:, 11:29])):
        with pytest.warns(UserWarning, match=r"guessing that its 1[78] joints.*--joints"):
            read_keypoints(path, image_size=SIZE)


@pytest.mark.parametrize(
    ("layout", "count", "width", "rest"),
    [
        ("coco18", 12, 3, ()),
        ("coco18", 18, 2, ()),
        ("halpe26", 26, 2, ()),
        ("body25", 25, 2, (0.9,)),
        ("coco17", 11, 3, (4,)),
    ],
)
def test_yolos_other_models_are_not_cut_into_17_joints(tmp_path, layout, count, width, rest):
    values, names = figure(layout, x=900)[:, :count], LAYOUTS[layout][:count]
    with pytest.raises(ValueError, match="--joints"):
        read_keypoints(yolo(tmp_path, values[..., :width], *rest), image_size=SIZE)
    track = read_keypoints(tmp_path, image_size=SIZE, names=names)
    np.testing.assert_allclose(track.points, values[..., :2], rtol=1e-6)


def test_joints_that_are_clamped_to_the_border_are_missing(tmp_path):
    values = figure(scale=2)
    outside = values[..., 1] > SIZE[1]
    yolo(tmp_path, values.clip(max=[*SIZE, 1]))
    values[outside] = np.nan
    with pytest.warns(UserWarning, match=f"{outside.sum()} joints lie on the picture's border"):
        assert_holds(read_keypoints(tmp_path, image_size=SIZE), values)


def test_one_joint_on_the_border_shows_no_clamping(tmp_path):
    values = figure()
    values[:, 1, 1] = 0
    assert_holds(read_keypoints(results(tmp_path, values), names="coco17"), values)


def test_coco_annotations_have_their_categorys_joints_and_their_pictures_order(tmp_path):
    values, names, ids = figure("mpii"), [*"abcdefghijklmnop"], np.arange(12)[::-1].tolist()
    content = {
        "images": [{"id": id, "file_name": f"f{n}.jpg"} for n, id in enumerate(ids)],
        "categories": [{"id": 0}, {"id": 1, "keypoints": names}, {"id": 2, "keypoints": ["z"]}],
        "annotations": [{"image_id": 0, "category_id": 0, "bbox": [0, 0, 9, 9]}],
    }
    for id, each in zip(ids, values.reshape(12, -1).tolist(), strict=True):
        content["annotations"].append({"image_id": id, "category_id": 1, "keypoints": each})
    assert_holds(track := read_keypoints(dump(tmp_path / "a.json", content)), values)
    assert track.names == tuple(names)
    content["annotations"][-1]["category_id"] = 2
    with pytest.raises(ValueError, match="whose joints differ"):
        read_keypoints(dump(tmp_path / "a.json", content))


def test_deeplabcuts_scene_is_no_individual(tmp_path):
    mouse, arena = figure(scale=0.2)[:, :3], deeplabcut(figure(x=700))
    table = [a[:10] + b[10:] for a, b in zip(deeplabcut(mouse), arena, strict=True)]
    table.insert(1, ["individuals", *["mouse"] * 9, *["single"] * 42])
    assert_holds(read_keypoints(rows(tmp_path / "a.csv", table)), mouse)


def sleap(folder, detections):
    header = [f"{name}.{field}" for name in LAYOUTS["coco17"] for field in ("x", "y", "score")]
    body = [[id, frame, "", *v.ravel()] for frame, id, v in detections]
    return rows(folder / "a.csv", [["track", "frame_idx", "instance.score", *header], *body])


def alphapose(folder, detections):
    found = [
        {"image_id": f"{frame}.jpg", "keypoints": v.ravel().tolist(), "idx": id}
        for frame, id, v in detections
    ]
    return dump(folder / "a.json", found)


def long_with_people(folder, detections):
    body = [[frame, id, j, *x] for frame, id, v in detections for j, x in enumerate(v)]
    return rows(folder / "a.csv", [["frame", "person", "joint", "x", "y", "score"], *body])


@pytest.mark.parametrize("write", [sleap, alphapose, long_with_people])
def test_ids_outrank_positions(tmp_path, write):
    one, other = figure(), figure(x=700, scale=0.9)
    one[8:], other[8:] = other[8:], one[8:].copy()
    path = write(tmp_path, [(n, id, v[n]) for n in range(12) for id, v in ((1, one), ("2", other))])
    assert_holds(read_keypoints(path, person="2"), other)
    with pytest.warns(UserWarning, match="several people"):
        assert_holds(read_keypoints(path), one)


def test_untracked_alphapose_gives_everyone_0(tmp_path):
    subject, bystander = figure(), figure(x=900, scale=0.5)
    found = [(n, 0.0, (bystander if n in (5, 6) else subject)[n]) for n in range(12)]
    subject[5:7] = np.nan
    assert_holds(read_keypoints(alphapose(tmp_path, found), person=0), subject)


def test_a_person_whose_id_changes_is_joined_but_not_to_a_stranger(tmp_path):
    values, ids = figure(frames=30), [""] * 2 + [1] * 8 + [2] * 10 + [3] * 10
    with pytest.warns(UserWarning, match="the ids 1, 2, 3 .* are read as one person"):
        track = read_keypoints(sleap(tmp_path, zip(range(30), ids, values, strict=True)))
    assert_holds(track, values)
    values[20:, :, 0] += 500
    path = sleap(tmp_path, zip(range(30), ids, values, strict=True))
    assert read_keypoints(path, person=1).confidence.any(axis=1).sum() == 10


def test_a_spreadsheets_row_of_totals_is_no_person(tmp_path):
    values = figure()
    found = [*((n, "a", v) for n, v in enumerate(values)), (66, "Total", values.sum(axis=0))]
    with pytest.raises(ValueError, match="line 14: 'Total' sums up the other rows"):
        read_keypoints(sleap(tmp_path, found))


def test_a_point_that_was_placed_by_hand_has_no_score(tmp_path):
    values = figure()
    written = values.astype(object)
    written[1, :, 2], written[2, 3], values[1, :, 2], values[2, 3] = "", "", 1, np.nan
    track = read_keypoints(sleap(tmp_path, [(n, "a", v) for n, v in enumerate(written)]))
    assert_holds(track, values)
    assert (track.format, track.names) == ("SLEAP", LAYOUTS["coco17"])


def motion(folder, poses, suffix="trc"):
    chain = Skeleton(LAYOUTS["coco17"], (None, *range(16)))
    write_motion(folder / f"a.{suffix}", poses, chain, frame_rate=60, unit="m")
    return folder / f"a.{suffix}"


def test_a_trc_of_pixels_is_read_with_its_rate(tmp_path):
    track = read_keypoints(motion(tmp_path, figure() * [1, 1, 0]))
    np.testing.assert_allclose(track.points, figure()[..., :2], rtol=1e-6)
    assert (track.names, track.frame_rate) == (LAYOUTS["coco17"], 60)


START = datetime.datetime(2020, 1, 1, 10, 59, 59, 800_000)
TIMES = {
    "date": (lambda n: f"{START + datetime.timedelta(0, n / 25):%Y-%m-%dT%H_%M_%S.%f}.png", 25),
    "nanoseconds": (lambda n: f"{1403636579763555584 + n * 50_000_000 + n % 2}.png", 20),
    "seconds": (lambda n: f"cam1/{1305031102.9 + n / 50:.6f}.png", 50),
    "long counter": (lambda n: f"{9403636579763555584 + n}.png", None),
    "date and counter": (lambda n: f"VID_20200101_100000_{n:04}.jpg", None),
}


@pytest.mark.parametrize(("name", "rate"), TIMES.values(), ids=TIMES)
def test_frames_may_be_named_by_their_times(tmp_path, name, rate):
    track = read_keypoints(results(tmp_path, figure(), lambda n: name(n + (n > 8))))
    assert_holds(track, np.insert(figure(), 9, np.nan, axis=0))
    assert track.frame_rate == rate


def test_a_column_of_times_gives_the_rate(tmp_path):
    header, *body = wide(figure(), "{1}_{2}".format)
    table = [["timestamp_ms", *header], *([20 * row[0], *row] for row in body)]
    assert read_keypoints(rows(tmp_path / "a.csv", table), image_size=SIZE).frame_rate == 50


def timed(folder, values, milliseconds, form):
    if form == "json":
        found = zip(milliseconds.tolist(), landmarks(values), strict=True)
        return dump(folder / "a.json", [{"timestamp_ms": t, "landmarks": x} for t, x in found])
    header, *body = (long if "long" in form else lambda v: wide(v, "{1}_{2}".format))(values)
    start = 1 if "no frames" in form else 0
    table = [[milliseconds[row[0]], *row[start:]] for row in body]
    return rows(folder / "a.csv", [["timestamp_ms", *header[start:]], *table])


STEPS = {  # in milliseconds
    "60 a second": np.diff(np.arange(120) * 1000 // 60),
    "slowing": [17] * 79 + [67] * 40,
    "quickening": [67] * 100 + [17] * 19,
    "a pause": [33] * 60 + [2000] + [33] * 58,
    "jitter": np.random.default_rng(0).integers(25, 42, 119),
}


@pytest.mark.filterwarnings("ignore:.*(uneven|guessing)")
@pytest.mark.parametrize("form", ["frames", "no frames", "long", "long, no frames", "json"])
@pytest.mark.parametrize("steps", STEPS.values(), ids=STEPS)
def test_each_row_keeps_its_time(tmp_path, steps, form):
    values, milliseconds = figure(frames=120, x=200), np.cumsum([0, *steps])
    track = read_keypoints(timed(tmp_path, values, milliseconds, form), image_size=SIZE)
    is_row = track.confidence.any(axis=1)
    np.testing.assert_allclose(track.points[is_row], values[..., :2], rtol=1e-6)
    assert (np.diff(track.frames) == 1).all()
    assert track.frame_rate < 1.05 * 1000 / min(steps)
    assert np.abs(track.frames[is_row] - track.frame_rate * milliseconds / 1000).max() < 0.75


def test_frames_are_recounted_only_for_uneven_times(tmp_path):
    even, uneven = 5000 + 20 * np.arange(12), np.cumsum([0] + [17] * 7 + [67] * 4)
    options = {"image_size": SIZE, "names": "coco17"}
    with warnings.catch_warnings(action="error"):
        counted = read_keypoints(timed(tmp_path, figure(), even, "frames"), **options)
        late = read_keypoints(timed(tmp_path, figure(), even, "no frames"), **options)
        coarse = read_keypoints(
            timed(tmp_path, figure(), even // 200 * 200, "no frames"), **options
        )
    assert (counted.frames[0], late.frames[0] / late.frame_rate) == (0, 5)
    assert_holds(coarse, figure())
    with pytest.warns(UserWarning, match="uneven; frames are recounted at 58.82 a second"):
        read_keypoints(timed(tmp_path, figure(), uneven, "frames"), **options)


@pytest.mark.parametrize("slots", ["numbered", "numbered, untracked", "tracks"])
def test_sleap_ios_row_for_each_frame_holds_several_people(tmp_path, slots):
    people = {"ann": figure(), "bo.b": figure(x=800, scale=0.6)}
    people["bo.b"][5] = np.nan
    joints = [f"{name}.{field}" for name in LAYOUTS["coco17"] for field in ("x", "y", "score")]
    start = int(slots == "tracks")  # which have no column "track"
    prefixes = people if start else ("inst0", "inst1")
    own = ["track", "track_score", "score", *joints][start:]
    table = [["frame_idx", "video_path", *(f"{x}.{field}" for x in prefixes for field in own)]]
    for n in range(12):
        table.append([n, "a.mp4"])
        for name in list(people)[:: 1 if start else (-1) ** n]:
            track = "" if "untracked" in slots else name
            cells = [track, "", 0.9, *people[name][n].ravel()][start:]
            table[-1] += [""] * len(cells) if np.isnan(people[name][n]).all() else cells
    path = rows(tmp_path / "a.csv", table)
    with pytest.warns(UserWarning, match="several people"):
        assert_holds(track := read_keypoints(path), people["ann"])
    assert (track.format, track.names) == ("SLEAP", LAYOUTS["coco17"])
    assert_holds(read_keypoints(path, person=1 if "untracked" in slots else "bo.b"), people["bo.b"])
    rows(path, [[heading.upper() for heading in table[0]], *table[1:]])
    assert_holds(read_keypoints(path, person=1), people["bo.b"])


def test_times_that_cannot_be_used_are_named(tmp_path):
    path = edited(timed(tmp_path, figure(), 20 * np.arange(12), "no frames"), "\n40,", "\n40 ms,")
    with pytest.warns(UserWarning, match="times is not used, since '40 ms'"):
        assert read_keypoints(path, image_size=SIZE).frame_rate is None


def test_an_encoding_may_be_stated(tmp_path):
    path = raw(tmp_path, "нос_x,нос_y\n300,200\n".encode("cp1251"))
    assert read_keypoints(path, encoding="cp1251").names == ("нос",)


def test_an_array_may_hold_frames_of_people(tmp_path):
    near, far = figure(frames=40), figure(frames=40, x=800, scale=0.5)
    both = np.stack([near, far], axis=1)
    both[::2] = both[::2, ::-1]
    assert_holds(read_keypoints(save(tmp_path, near[:, None])), near)
    assert_holds(read_keypoints(save(tmp_path, both), person=1), far)
    with pytest.raises(ValueError, match=r"--view.*--person"):
        read_keypoints(save(tmp_path, both[:8]))
    assert_holds(read_keypoints(save(tmp_path, both[:8]), person=0), near[:8])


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


def labelled(folder, values, index):
    table = deeplabcut(values)
    header = [[row[0], *[""] * index(0).count(","), *row[1:]] for row in table[:3]]
    return rows(folder / "a.csv", header + [[index(row[0]), *row[1:]] for row in table[3:]])


def at_frames(folder, values, frames):
    return results(folder, [values[0]] * len(frames), lambda n: frames[n])


def long_table(folder, cells):
    return rows(folder / "a.csv", [["frame", "joint", "x", "y"], *([*x, 5, 5] for x in cells)])


def inflating(folder):
    np.savez_compressed(folder / "a.npz", points=np.zeros((350_000, 17, 2)))
    return folder / "a.npz"


LIMITS = {
    "999,996 frames in one gap, and the limit": lambda d, v: at_frames(d, v, [0, 1, 2, 999999]),
    "frames, and the limit is 5,000,000": lambda d, v: at_frames(
        d, v, [100_000 * (n // 3) + n % 3 for n in range(180)]
    ),
    "20,000 joints, and the limit": lambda d, v: long_table(
        d, ((n, f"j{n}") for n in range(20_000))
    ),
    "2,001 joints, and the limit": lambda d, v: save(d, np.ones((1, 2001, 2))),
    "joints in all frames, and the limit": lambda d, v: long_table(
        d, ((100_000 * (n // 200) + n % 200, f"j{n}") for n in range(1000))
    ),
    "501 people in one frame, and the limit": lambda d, v: at_frames(d, v, [0] * 501),
    "nested beyond the limit": lambda d, v: raw(d, b"[" * 100_000),
    "bytes of arrays, and the limit": lambda d, v: inflating(d),
}
REFUSED = {
    **LIMITS,
    "several videos, such as": lambda d, v: labelled(d, v, lambda n: f"a,v{n // 6},img{n}.png"),
    "more than a frame number or": lambda d, v: labelled(d, v, lambda n: f"v{n // 6}/{n % 6}.png"),
    "gives a body part twice": lambda d, v: rows(d / "a.csv", [x + x[1:] for x in deeplabcut(v)]),
    "gives a frame twice": lambda d, v: labelled(d, v, lambda n: f"{n % 6}"),
    "line 3: 'nose' is given twice": lambda d, v: long_table(d, [(0, "nose")] * 2),
    "trc holds 3D points": lambda d, v: motion(d, v * [1, 1, 100]),
    "or metres, not pixels": lambda d, v: motion(d, v * [0.003, 0.003, 0]),
    "csv holds 3D points": lambda d, v: motion(d, v * [1, 1, 100], "csv"),
    r"cam2_7_keypoints.json, line 1.*cut short": lambda d, v: damaged(d, v, "]}]}", ""),
    "frame 7: pose_keypoints_2d has 52": lambda d, v: damaged(d, v, '2d": [', '2d": [1, '),
    "frame 7: a person has 18 joints": lambda d, v: damaged(d, v, '2d": [', '2d": [1, 1, 1, '),
    "frame 7: .*regular list of numbers": lambda d, v: damaged(d, v, '2d": [', '2d": ["a", '),
    "frame 7: a person has no": lambda d, v: damaged(d, v, "pose_keypoints_2d", "box"),
    "no person is detected in any of 3": lambda d, v: openpose(d, [[], [], []]),
    "every joint is missing": lambda d, v: openpose(d, 0 * v[:, None]),
    "missing, in all 12 frames": lambda d, v: sleap(
        d, [(n, id, 0 * v[n]) for n in range(12) for id in "ab"]
    ),
    "one pattern, such as": lambda d, v: dump(openpose(d, v[:, None]) / "b_1.json", {}).parent,
    "fractions of the image's width and height": yolo,
    "clip_0.txt, line 1: a box without keypoints": lambda d, v: yolo(d, v[:, :0]),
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
    "line 16: the row has 3 cells for 52": lambda d, v: with_row(d, v, [12, 1, 2]),
    "line 16: .*number, found 'x'": lambda d, v: with_row(d, v, [12, *"x" * 51]),
    "jump from 11 to 99999999": lambda d, v: with_row(d, v, [99999999, *v[0].ravel()]),
    "differ in more than a frame number": lambda d, v: results(d, v, lambda n: f"{n % 2}_{n}"),
    r"shape \(12, 51\)": lambda d, v: save(d, v.reshape(12, -1)),
    "holds a pickle": lambda d, v: save(d, np.array([{}])),
    "is a pickle.*numpy.save": lambda d, v: raw(d, pickle.dumps(v)),
    "cannot be read as NumPy": lambda d, v: raw(d, save(d, v).read_bytes()[:-9]),
    "HDF5.*export CSV": lambda d, v: raw(d, b"\x89HDF\r\n"),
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
