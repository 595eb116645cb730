# SPDX-License-Identifier: GPL-3.0-or-later
"""Every tuning constant of AutoSparls, with what it trades. Times are in samples."""

# Which paths there are.
FALSE_ALARM = 0.03  # the chance that one search admits noise: false paths against weak ones
DIFFUSE_ALARM = 1e-5  # the same for a diffuse part, which costs far more
# The least SNR of a new path, and of a mean diffuse tap: depth against work. A capture that plays
# in a loop repeats its noise, which would at last pass any test of significance.
FAINTEST = (4e-4, 4e-5)
KEEP_EVIDENCE = 3.0  # the log-likelihood ratio below which a path goes: a fade against a ghost
MOVE_EVIDENCE = 7.0  # that at which a delay moves, or a gain has jumped: jitter against bias
STANDS_OUT = 0.01  # the chance that a peak of the diffuse part passes for a path
MAX_PATHS = 32  # work grows with the cube; what is left over goes to the diffuse part
CROWD = (10, 20)  # with more, by the length, only those that stand out stay: speed against fading
CROWDED_GAP = 1.5  # resolution cells between those: wild gains against fast fading
MOST_CANCELLED = 2.0  # the paths' own powers over that of their sum: close paths against wild gains
CFAR_CELLS = 11  # on each side of a path, to say what it must stand out from
FLOOR_CELLS = 32  # the fewest resolution cells that measure the diffuse floor round a delay
NEWTON_STEPS = (12, 48)  # the most in one refinement and in one search: time against a finished fit
TANGLED = 30  # neighbours that raise the variance of a gain this much are likely to be ghosts
RETRY = (2, 16)  # then, and if crowded, search anew after this times the age: time against ghosts
LEARNING = 32  # samples a tap that the diffuse part gets to prove itself: work against weak tails
CROWDED_WAIT = 1 << 16  # the most between its searches, which the diffuse part does not need

# The snapshots that the search reads.
SNAPSHOTS = 64  # evidence on weak, fast paths against the time that a search takes
SNAPSHOT_VALUES = 1 << 15  # fewer snapshots in a long filter, but never under FEWEST_SNAPSHOTS
FEWEST_SNAPSHOTS = 8
COHERENCE = 0.5  # radians that a gain may turn within a snapshot: its noise against its blur
CONTIGUOUS = 512  # longer snapshots leave gaps, and cover a quarter of the time: work against data
LONGEST_SPAN = 1 << 20  # of all the snapshots: finer delays against following those that drift
SPECTRUM_SAMPLES = 4096  # behind each new measure of the spectra of x and the error
WHITE_SHARE = 1e-4  # added to R: wild gains where x has no power, against telling close paths apart
NARROW = 3.0  # samples of resolution; narrower input must prove steady before paths are sought
YOUNG = 6000  # for this long after a change, searches come twice as often: weak paths against work
UNSTEADY = 0.15  # how far its autocorrelation may drift: radios against speech
MISMATCH = (2.5, 10)  # a predictor from R errs this much more: skip a search, measure R anew
PAUSE = 20  # an input this far below its usual power, and of another spectrum, is a noise floor
SETTLING = 16  # and that takes this many times the resolution squared

# The gains.
FASTEST_RATE = 0.09  # radians a sample: the top of the ladder of fading models
RATE_RATIO = 2**0.5  # between its rungs: range against fit
DAMPING, REAL_POLE = 0.1, 0.4  # their shape, which predicts Jakes fading best at any SNR
LONGEST_INTERVAL, LONGEST_TURN = 4096, 3.0  # between updates: in samples, and in radians of fading
GAIN_PER_UPDATE = (0.12, 0.9)  # the Kalman gain that one update may reach: work against lag
SPARE_ACCURACY = 60.0  # d over the gains' error: from here the first of those grows to the second
NOISE_MEMORY = 1024  # of the noise variance: its scatter against following it
NOISE_LEAP = 3.0  # a tile this far from it replaces it
OUTLIER = 30.0  # no sample counts as more than this many times the noise
LEAST_NOISE = 1e-11  # relative to d: single precision leaves this much
POWER_MEMORY = 50.0  # of a path's mean power and Doppler shift, in radians of its fading
STILL_POWER_MEMORY = 1 << 16  # and the most that it can be

# The choice among the fading models.
OBSERVATION = 16  # the fewest samples behind one observation of a gain
SCORE_MEMORY = 256  # observations: certainty against following a change of speed
WORST_SCORE = -40.0  # below the best; bounds how long a model takes to come back
SCORES_KEPT = 0.25  # of the scores, when the paths change: old errors against starting anew
STILL_BONUS = 3.0  # so that chance alone does not end an endless memory
POOLING = 0.7  # the weight of the other paths' scores beside a path's own
PEER_PRESSURE = 8.0  # the most that they can hold against a model
DECOUPLING = 0.2  # the ridge in telling close paths apart: noise against their mixing

# The diffuse part.
SHORTEST_BLOCK = 64  # or an eighth of the filter, if that is more: work against tracking
YOUNG_BLOCKS = 16  # until then a block is this many times shorter than the part's age
GAIN_PER_BLOCK = (1 / 32, 1 / 8)  # the Kalman gain up to which blocks grow: for speech, for radios
SHORT_FILTER, LATTICE_ORDER = 512, 32  # up to this length P is a lattice: its ends against detail
ITERATIONS = 2  # of conjugate gradients in a block: work against speed of learning
CONVERGED = 0.02  # of the first residual: below this the second iteration is not worth its work
NOISE_LAGS = 256  # the most that model the noise's colour: enough for the pitch of a voice
SETTLED = 0.5  # the misadjustment below which, under a steady input, the error is mostly noise
MOST_DOUBT = 3.0  # until then C may stand for this many times the error: noise against stalling
NOISE_SMOOTHING = (0.3, 0.95)  # of its colour, before and after: a talker's onset against scatter
WEAK_BAND, WEAK_CREDIT = 0.05, 0.25  # of the mean power, and of what it teaches: bias against noise
NOISE_SHARE = (0.1, 0.4)  # of the error at least, and more as it nears d: speed against a talker
WHITE_FLOOR = 1e-4  # added to the innovations' spectrum: stability against weak bands
TREND_SMOOTHING = 0.8  # of the recent steps, at least: a slow drift against a quick one
TREND_RATE = 4.0  # under a steady input they fade at this many times the Kalman gain
TREND_SIGMAS = 2.6  # of the error along them, to rescale the covariance: alarms against delay
RESCALE = (0.5, 100.0)  # by how much, at one time
MOMENTUM_STEP, MOST_MOMENTUM = 2.0, 0.93  # scatter against delay; lag against drift out of band
LOST = 1.6  # the misadjustment above which the steps show no slope: speech against fast fading
TRUST_TO_SPEAK, TRUST_LIMIT = 4.0, 20.0  # log-likelihood ratios of the part against none
PROFILE_DECAY = 4.0  # nepers that the prior power falls along the filter, as echoes do
PROFILE_FLOOR = 0.1  # the share of the prior that stays, whatever is learned
PROFILE_WEIGHT = 1.5  # on the learned profile: empty taps against weak ones
EMPTY_TAP = 4.0  # a tap with this little power, over its variance, is tracked half as fast
PROFILE_CELLS = 16  # the detail of the learned profile, along the filter and across the band
CEILING = 4.0  # on the channel's power gain, relative to d's over x's: hum against a weak start
LEVEL_MEMORY = 1 << 16  # of those powers: the longest pause against a step in gain
STEP_EVIDENCE, STEP_COLOUR = 30.0, 32.0  # a higher gain is real if this sure, in noise this wide

# Changes in the error's level.
CHANGE_WINDOWS = (32, 512, 8192)  # a leap shows in the first, and a weak new path in the last
CHANGE_SIGMAS = 10.0  # high, since the tails of real noise are long
COLLAPSE = 100.0  # a fall of d by this much hides any change from the error
ALL_CLEAR = 1024  # of the usual error after an alarm, to call it false: work against a weak path
URGENT = 4.0  # an error this far from the usual one cannot wait for that
SEARCH_PERIOD = 1 << 17  # samples that earn one search: work against a weak new path
SPARE_SEARCHES = (32, 8)  # the most that are saved up, and what an urgent alarm grants
PATIENCE_MEMORY = 1 << 16  # how long an alarm that led to nothing raises that bar

# The carrier.
CARRIER_BLOCK = 64  # between corrections
CARRIER_GAIN = 4.0  # over the age: forgetting the start against the scatter of the frequency
CARRIER_AGES = (256, 1 << 14)  # the least and the most: the second follows a drifting oscillator
PULL_STEP, PULL_BIAS, MOST_PULL = 0.03, 0.1, 0.7  # the phase loop's gain adapts to phase noise

# Distortion.
MAX_TERMS = 40  # depth of cancellation against work
DISTORTION_DELAYS = 14  # the strongest taps, at which terms are tried: memory against time
DISTORTION_SAMPLES = 4096  # behind one search
TERM_DRIFT = 8  # the fastest fading model of a term that has no path to follow: noise against lag
TERM_MARGIN = 1.5  # on the threshold, since high powers of x have long tails
