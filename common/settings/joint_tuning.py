"""The constants of `joint-track`, at both ends. What a user sets is in `JointSettings`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class JointTuning:
    """A period is `joint.frames` frames, for which one set of cancellation targets holds."""

    # Subbands, where `joint.subbands` is not set

    subband_error: float = 0.01
    """The share of a link's power by which its channel may differ from that in the middle of its subband."""
    most_subbands: int = 275
    """One for each resource block of the widest 5G carrier."""
    unmeasured_subbands: int = 16
    """For agents before revision 3, which do not measure their channel's coherence."""
    subband_antennas: int = 4
    """The coherence is measured on this many of a station's antennas, which all see the same delays."""

    # Rounding on the wire

    factor_step: float = 0.1
    target_step: float = 0.015
    """These two hold at `joint.coarseness = 1`. The channel's drift hides what finer steps would gain."""
    price_bits: int = 10
    means_bits: int = 8
    pooled_means_bits: int = 11
    """Where layers switch off, their means span a far wider range."""
    largest_target: float = 1e15
    """No channel gives such an amplitude, so larger targets come from an absurd report and are not sent."""

    # The drift between a forecast and the channel that is steered on

    drift_steps: int = 3
    first_drift_steps: int = 10
    """Steps of the fixed point that allows for it: from the last period's result, and from none."""

    # The joint prices

    given_up_sinr: float = 1.0
    """Under an objective that switches users off, those below this SINR start anew when cancellation does."""

    # The comparison with `track`

    gain_to_start: float = 0.015
    gain_to_go_on: float = 0.005
    """The share by which the SE with cancellation must exceed that of `track`."""
    split_loss: float = 0.6
    """The share of its SE that a frame is taken to lose if only some stations follow their targets."""
    split_forgetting: float = 0.98
    """Per period, of the share of such frames."""
    most_phase_variance: float = 0.5
    """In rad². Stations that disagree by more cancel next to nothing, and their expected SINRs are wrong too."""
    least_compared: int = 3
    """No targets go on the air before this many reports."""
    compared_frames: int = 100
    """The comparison rests on about this many frames once the prices have settled."""
    restless_residual: float = 0.15
    """Past this `residual` of the joint prices, the links' gains fade too fast for slow reports."""
    restless_share: float = 0.3
    """The weight of each report in the running mean of that residual."""
    restless_periods: int = 2
    """From one report to the next on such a channel."""
    restless_margin: float = 0.08
    """The further share by which cancellation must gain there, since the stations expect too much of it."""
    futile_reports: int = 8
    paused_reports: int = 40
    """After the first number of reports with no gain on settled prices, cancellation pauses for the second."""

    # Reports and invitations

    uninvited_frames: int = 10
    """A station without an invitation makes itself known once in this many frames."""
    first_tries: int = 8
    first_periods: int = 2
    """Until cancellation begins, or this many invitations have been in vain, reports come every few periods."""
    report_delays: float = 1.5
    """Reports are at least this many times the targets' delay apart, so that each is of the newest prices."""
    lasting_reports: int = 3
    """An invitation lasts for this many reports, and for `joint.max_delay` more frames."""
    most_open_invitations: int = 64
    most_waiting_commands: int = 256
    """Commands pile up while a radio is silent. The oldest then give way, and have expired in any case."""

    # The timing of the links

    timed_messages: int = 16
    """A link, and the delay that the targets need, are judged by this many of the last messages."""
    usual_quantile: float = 0.75
    slow_quantile: float = 0.9
    """The quantiles of its round trips by which a link is judged, and by which a confirmation is timed."""
    margin_per_late: float = 2
    margin_per_timely: float = 0.01
    """In frames. A confirmation's margin then settles where each station misses one frame in two hundred periods."""
    most_missed: int = 4
    """A station that has missed this many periods in a row is left out until it answers an invitation again."""
    slower: float = 2
    """A station is left out if the targets would have to be this many times as late with it as without."""
    patience: float = 1.5
    """A member may become this much slower still before it leaves, so that one near the limit does not come and go."""
    compared_invitations: int = 7
    numbering_tolerance: float = 0.6
    """In frames. Beside half of a round trip, frame numbers may seem to differ by this much over those invitations."""

    # Estimates whose phase or gain jumps

    jump_order: int = 3
    """The difference between the stations' phases is predicted from that of this many earlier periods."""
    jump_forgetting: float = 0.9
    jump_ridge: float = 1e-3
    jump_periods: int = 5
    """The variances of the jumps are means over about this many periods."""
    common_jumps: float = 10
    """A user's jumps are followed if their common part has this many times the variance of the stations' differences.
    Otherwise they are mostly fading, which on a channel of few modes rotates all of a station's antennas together."""
    scrambled_variance: float = 1.0
    """In rad². Differences this large are no fading: each station's estimates jump by themselves."""
    level_share: float = 0.3
    level_slew: float = 0.03
    """A user's level moves by this share towards the gain of each estimate, but by at most so many nepers."""
    level_memory: float = 5.0
    level_frames: int = 20
    """The variance of a level's error is about the first times that of its moves over the last so many frames."""

    # A station's frame

    power_price_tolerance: float = 0.2
    """The relative error of λ. The beams are trimmed to the budget without missing their targets, so it may be wide."""
    measured_subcarriers: int = 32
    longest_unmeasured: int = 8
    """As under `track`, but a measured frame needs two sets of beams here, so fewer are measured."""

    # A power limit for each antenna

    antenna_steps: int = 8
    antenna_tolerance: float = 0.02
    """The search for the antennas' prices ends after this many steps, or with their power this near the limit."""
    antenna_reach: float = 4
    """No step moves a price by much more than this factor."""
    antenna_damping: float = 0.01
    least_antenna_price: float = 1e-4
    """As a share of the highest. It keeps the steering well conditioned, and the limit does not bind there."""


TUNING = JointTuning()
