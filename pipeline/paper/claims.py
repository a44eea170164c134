"""The paper's claims, each with the measurements that would bear it out."""

from collections.abc import Callable
from typing import NamedTuple

from pipeline.paper.evidence import Evidence, Finding, weakest

# Where the paper gives no number, these say what its words are taken to mean.
CONSISTENT = (0.8, 1.25)  # ANEES
UNBIASED = (-0.15, 0.15)  # bias ÷ RMSE
FLAT = (0.8, 1.25)  # Ψ in mid-flight ÷ Ψ at the ends
LOSES_TRACKS = 1  # % of runs
NEARLY_ALWAYS, SELDOM = 90, 15  # %
ONE_IN_200 = 3  # %: the upper confidence limit after 1 run in 200
TWO_MODES = 5  # an exact σ that no single mode of `bimodal` comes near

STATIC_RIVALS = ("bpf", "sis_ekf", "sis_ukf")
DYNAMIC_RIVALS = ("bpf", "apf", "gpf")


class Variant(NamedTuple):
    """The config names of the scout filters, in one of the two ways to run them."""

    title: str
    spf1: str
    spf2: str
    switching: str

    @property
    def both(self) -> tuple[str, str]:
        return self.spf1, self.spf2


VARIANTS = (
    Variant("as published", "spf1_paper", "spf2_paper", "spf2_paper"),
    Variant("defaults", "spf1", "spf2", "spf2_gpf"),
)

ClaimTest = Callable[[Evidence, Variant], list[Finding]]

# For each study and particle count, the claims and their tests. All of a test's findings must hold.
CLAIMS: dict[tuple[str, int], dict[str, ClaimTest]] = {
    ("range_angle_10000", 10_000): {
        "BPF's Ψ is about 0.2 %": lambda e, _: [e.mean_psi("bpf").within(0.2 / 1.5, 0.2 * 1.5)],
    },
    ("range_angle", 1000): {
        "Both SPFs have a lower RMSE than BPF, SIS-EKF and SIS-UKF": lambda e, v: [
            weakest(e.rmse_ratio(f, r).below(1) for r in STATIC_RIVALS) for f in v.both
        ],
        "Both SPFs have a higher Ψ than BPF, SIS-EKF and SIS-UKF": lambda e, v: [
            weakest(e.psi_ratio(f, r).above(1) for r in STATIC_RIVALS) for f in v.both
        ],
        "SPF-1 is more accurate than SPF-2": lambda e, v: [e.rmse_ratio(v.spf1, v.spf2).below(1)],
        "SPF-2 has a higher Ψ than SPF-1": lambda e, v: [e.psi_ratio(v.spf2, v.spf1).above(1)],
    },
    ("range_only", 1000): {
        "SIS-UKF beats SIS-EKF, which beats BPF": lambda e, _: [
            e.rmse_ratio("sis_ukf", "sis_ekf").below(1),
            e.rmse_ratio("sis_ekf", "bpf").below(1),
        ],
        "Both SPFs are over 10 times as accurate as those": lambda e, v: [
            weakest(e.rmse_ratio(f, r).below(0.1) for r in STATIC_RIVALS) for f in v.both
        ],
        "SPF-1 is about 27.5 % more accurate than SPF-2": lambda e, v: [
            e.rmse_ratio(v.spf1, v.spf2).within(0.725 - 0.1, 0.725 + 0.1)
        ],
        "SPF-2 has a higher Ψ than SPF-1": lambda e, v: [e.psi_ratio(v.spf2, v.spf1).above(1)],
        "SIS-UKF has a higher Ψ than SPF-1": lambda e, v: [e.psi_ratio("sis_ukf", v.spf1).above(1)],
    },
    ("projectile", 1000): {
        "Both SPFs are consistent": lambda e, v: [e.anees(f).within(*CONSISTENT) for f in v.both],
        "Both SPFs are unbiased": lambda e, v: [
            weakest(e.bias(f, s).within(*UNBIASED) for s in ("x", "y", "vx", "vy")) for f in v.both
        ],
        "BPF, APF and GPF lose tracks, and the SPFs do not": lambda e, v: [
            weakest(e.failed_or("lost", r).above(LOSES_TRACKS) for r in DYNAMIC_RIVALS),
            weakest(e.failed_or("lost", f).below(LOSES_TRACKS) for f in v.both),
        ],
        "SPF-2's Ψ is over 10 times theirs": lambda e, v: [
            weakest(e.psi_ratio(v.spf2, r).above(10) for r in DYNAMIC_RIVALS)
        ],
        "SPF-2's Ψ is flat over the flight, while theirs arches": lambda e, v: [
            e.psi_middle_to_ends(v.spf2).within(*FLAT),
            weakest(e.psi_middle_to_ends(r).above(FLAT[1]) for r in DYNAMIC_RIVALS),
        ],
    },
    ("projectile", 10_000): {
        "Only the SPFs are consistent": lambda e, v: [
            weakest(e.anees(f).within(*CONSISTENT) for f in v.both),
            weakest(e.anees(r).above(CONSISTENT[1]) for r in DYNAMIC_RIVALS),
        ],
        "GPF fails about 12 runs in 1,000": lambda e, _: [
            e.failed_or("lost", "gpf").within(1.2 / 3, 1.2 * 3)
        ],
        "APF is the most overconfident": lambda e, v: [
            weakest(e.overconfidence_ratio("apf", f).above(1) for f in ("bpf", "gpf", *v.both))
        ],
        "SPF-1 has the lowest Ψ": lambda e, v: [
            weakest(e.psi_ratio(v.spf1, f).below(1) for f in (*DYNAMIC_RIVALS, v.spf2))
        ],
    },
    ("orbit", 1000): {
        "SPF-2 with the GPF switch is consistent": lambda e, v: [
            e.anees(v.switching, run_set="tracked").within(*CONSISTENT),
            e.failed_or("overconfident", v.switching).below(SELDOM),
        ],
        "Its error spikes in one run of 200": lambda e, v: [
            e.failed_or("spiked", v.switching).below(ONE_IN_200)
        ],
        "BPF fails": lambda e, _: [e.failed_or("lost", "bpf").above(50)],
        "Scouts are chosen at steps 1, 2, 3, 7 and 13": lambda e, v: [
            weakest(e.scouted(v.switching, s).above(NEARLY_ALWAYS) for s in (1, 2, 3, 7, 13))
        ],
        "Scouts are seldom chosen at steps 8 and 14": lambda e, v: [
            e.scouted(v.switching, s).below(SELDOM) for s in (8, 14)
        ],
    },
    ("bimodal", 50): {
        "SPF-2 keeps both modes, and weighs them better than BPF": lambda e, v: [
            e.both_modes_kept(v.spf2, TWO_MODES).above(NEARLY_ALWAYS),
            e.exact_rmse_ratio(v.spf2, "bpf").below(1),
        ],
    },
}
