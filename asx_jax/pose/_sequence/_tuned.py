"""The constants of the model of a clip, each with its unit and where it came from.

Lengths are in radii of the figure, about 500 mm of a person, and costs in nats. A tag says what set
a value: [B] the tuning clips of `experiments/video_benchmark.py`; [R] OpenCap, Pose2Sim and
Caliscope, with simulation; [S] simulation from CMU's motion; [J] judgement, with no fitting.
Constants that only steer the solver or guard its arithmetic stay beside that code.
"""

# The detector
USUAL_JITTER, MOST_JITTER = 0.02, 0.08  # radii: its white noise, until the clip shows that [J]
LEAST_DRIFT = 0.01  # radii: its slow error, which the jitter does not show [R]
DRIFT_PER_ALLOWANCE = 0.7  # more of it, for a joint that detectors place differently [R]
DRIFT_PER_JITTER = 2.0  # what is assumed until the residuals show the drift [B]
DRIFT_LAG = 0.25  # seconds: a residual that lasts so long is drift, and not missed motion [B]
USUAL_RESIDUAL = 0.008  # radii: so much of it lasts even with a good detector [B]
RESIDUAL_PER_DRIFT = 0.2  # and so much more, as the assumed drift lets the prior pull [B]
DRIFT_PER_RESIDUAL = 3.0  # the pose absorbs the rest of a slow error [B]
MISS = 0.1  # radii: a larger residual is a wrong detection, and says no more of the drift [J]
IMAGE_TAIL = 4.0  # degrees of freedom, with `robust` [J]
SWITCH_COST, SWAP_COST = 2.0, 45.0  # nats where a swap starts or ends; nats a second within it [R]
MOST_ROUGHNESS = 20.0  # nats a frame, beyond which a swap's evidence grows logarithmically [J]
ACCELERATION = 30.0  # radii a second squared: of a brisk limb [J]

# Adjacent frames have correlated errors, so a term counts at most so many frames a second [R]
IMAGE_RATE, PRIOR_RATE = 30.0, 12.0

# The body
PRIOR_TAIL = 20.0  # degrees of freedom: lighter tails than in `lift` gave lower errors [R]
SPREAD = 0.005  # radii: added to every joint, since training poses hold some of them exactly [J]
STRETCH = 0.012  # radii: of a bone in one frame, about its length in the clip [R]
DEPTH = 0.13  # radii: how far the prior leaves a bone's extent in depth open [B]
RIGID, LOOSE = 0.15, 0.25  # relative variations of a bone over the prior's components [J]
# Deviations from the prior's build, for one second of video.
PROPORTION, ASYMMETRY = 0.06, 0.012  # of a bone's log length; of its excess over its twin's [B]
PLACES = 0.15, 0.06, 0.05, 0.02  # `Anatomy.placements`: shares of a width, or of the trunk [B]
SIZE_SPREAD, MEASURED_SIZE_SPREAD = 0.06, 0.025  # of the log size: of adults; given a height [J]

# Motion. The first two are spectral densities of a white acceleration.
AGILITY = 150.0  # of the pose: the prior's variances a second cubed [R]
TRAVEL = 2.0  # of its centroid: squared radii a second cubed [R]
USUAL_BEND = 10.0  # AGILITY a second: a joint's squared acceleration, in a clip that it suits [B]
LEAST_AGILITY = 0.25  # over AGILITY: even a figure that keeps still may start to move [J]
LEAST_MOBILITY = 0.07  # radii: added to the prior's deviations, since the trunk moves too [J]
SPEED = 2.0  # radii a root second: brings a figure that is out of view to rest [J]
FADING = 0.5  # seconds without a detection, over which a figure fades from view [J]

# The vertical. Each heavy-tailed cost has a scale, and a power in nats.
TILT, TILT_POWER = 0.12, 2.0  # radians: of the body from the vertical [S]; nats [B]
USUAL_PITCH, PITCH, PITCH_POWER = 0.1, 0.4, 2.5  # sines of a camera's downward angle; nats [S]
ROLL, ROLL_POWER = 0.04, 0.5  # radians: of a camera from the nearest quarter turn; nats [S]
SIDEWAYS, STEEP = 9.0, 10.0  # nats, in the search: against a camera on its side, or not level [B]
CLIMB = 3.0  # nats, there: against a figure whose height varies by a radius or so [B]
OTHER_FIGURES = 0.3  # the share of those costs for what is not a person [J]
ERROR_PER_LEAN = 0.35  # of the vertical, for a trunk that never comes nearer to it [J]

# The floor. Of two values, the first is for an ankle, and the second for any other joint.
STILL_SPEED = 0.8  # radii a second, across the view: a slower joint counts as still [R]
INSTANT = 0.045  # seconds: the deviation of the window in which that speed is measured [S]
LOW = 0.6  # radii above a frame's lowest joint, within which another may touch the floor [S]
STANDING = 1.2  # radii from that joint up to the centroid [S]
REST = 0.04, 0.1  # radii: how near to the resting level a joint is that rests on the floor [S]
REST_ODDS = 50.0, 20.0  # the odds that a still one at that very level does [S]
REST_POWER = 2.0, 0.5  # nats. More would flatten a body that lies still [S]
SLIP, SLIP_POWER = 0.2, 1.5  # radii a second: of a planted ankle; nats [R]
STRIDE = 2.5  # radii: footholds within this of each other show the ground's slope [J]
STEP = 0.14  # radii: a foothold that is surely so much higher is off the floor. A kerb has 0.3 [J]
SWAY = 0.09  # radii: how far an ankle moves within one foothold [J]
FOOTHOLD = 0.15  # seconds of stillness that make one [J]
CLEARANCE = 0.15  # radii: how far above the floor a joint rests, as CMU's ankles do [S]

# The search for a start
COARSE_NOISE, FINE_NOISE = 0.07, 0.03  # radii: of a detection, in its two stages [S]
COARSE_TILT, COARSE_TILT_POWER = 0.3, 5.0  # radians; nats [S]
WOBBLE = 0.15  # radians: how far the true rotation may be from the one tried [S]
REACH = 0.25  # how far the figure may be from its rough place, over its depth [S]
EVIDENCE_RATE = 4.0  # independent frames a second [S]
CHANGE_COST = 12.0  # nats for each radius that the joints move between key frames [B]

# Laplace's covariance knows of one minimum only, and is multiplied to calibrate it [S]
INFLATION, MOST_INFLATION = 4.0, 600.0
USUAL_DISTANCE = 0.24  # of a pose from the prior: squared Mahalanobis, for each dimension [S]
VERTICAL_INFLATION = 50.0  # the same, for the vertical's variance [B]
