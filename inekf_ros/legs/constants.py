"""The constants of the legs' models that were chosen on data (docs/accuracy.md says how).

They are a record, so that a benchmark can vary them without compiling again.
"""

from inekf_ros.kernels.records import Record


class LegConstants(Record):
    # A foot's velocity (motion.py).
    least_interval: float = 0.0035  # s between updates; faster ones add cost and no accuracy
    smoothing: float = 0.0095  # s; longer hides the start of a slip, and shorter leaves more noise
    noise_speed: float = 0.18  # m/s of white noise, beyond which it is smoothed for longer
    adaptation: float = 3.3  # 1/s, at which the logarithm of a measured noise may change

    # Contact (contact.py).
    least_speed: float = 0.011  # m/s that even a rigid foot shows in stance
    flex_share: float = 0.13  # of the flex's variance, whose distribution has a narrow peak
    white_share: float = 3.0  # times the white noise, since weighting by noise biases the estimate
    unsensed_odds: float = 0.16  # of contact, before any evidence, for a foot with no signal
    filter_variance: float = 11.0  # times the filter's velocity variance, which is optimistic
    moving_speed: float = 0.11  # m/s: the standard deviation of a foot that swings or slips
    slip_prior: float = 0.42  # the share of a stance in which a foot lands, slips or lifts off
    unevenness: float = 0.005  # m between the heights of feet on the same ground

    # A planted foot's process noise (foot_noise.py).
    slip_time: float = 0.17  # s for which a slip keeps its velocity
    explained: float = 3.8  # times the variance in stance: the part of a speed that is no slip
    flex_time: float = 0.005  # s for which the velocity of a flexing leg is correlated
    give: float = 0.00075  # m √s: ground and foot give so much for a change of one usual load
    settling: float = 0.6  # √s: after an impact they settle, in proportion to the landing speed
    rocking_time: float = 0.06  # s for which a roll over heel or toe keeps its rate
    loaded_rocking: float = 0.01  # of that, for a sole that bears its full load
    rolling: float = 0.017  # √s: the error of the rolling model, in proportion to the rolled speed

    # The kinematics' noise (measurements.py), in rad² s. Backlash is correlated over about a step,
    # so it is given as a density, and faster readings do not average it away.
    backlash: float = 1e-07

    # Systematic errors (systematic.py).
    scrub_sigma: float = 0.0014  # rad/s by which stepping feet turn the robot unseen
    flex_drift: float = 0.7  # s/m: the drift per metre that each m/s of flex adds

    # The published velocity (estimator/output.py).
    flex_in_velocity: float = 1.0  # of the flex's variance, which the filter partly follows
    drift_in_velocity: float = 0.15  # of the drift's, whose scale part lies along one axis


def default_constants() -> LegConstants:
    names = LegConstants.__annotations__
    return LegConstants.new(**{name: getattr(LegConstants, name) for name in names})
