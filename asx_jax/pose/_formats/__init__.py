"""The files around a clip: detectors' keypoints and calibrations in, 3D motion out."""
