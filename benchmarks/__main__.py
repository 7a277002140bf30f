"""Makes the figures in docs/benchmarks.md: xvfb-run -a python -m benchmarks [SECTION ...]"""

from scripts.doc_tables import publish

from . import field, kinetics, live, review, tracking, viewer, whole_run

if __name__ == "__main__":
    publish(
        ["benchmarks.md"],
        {
            "kinetics": ("Peer", kinetics.measure),
            "field": ("Peer or limit", field.measure),
            "tracking": ("Peer", tracking.measure),
            "large": ("Limit", tracking.large_frames),
            "ten_thousand": ("Baseline", tracking.ten_thousand_beads),
            "start": ("Limit", whole_run.start_up),
            "whole": ("Baseline", whole_run.measure),
            "viewer": ("Bare image", viewer.measure),
            "review": ("Baseline", review.measure),
            "live": ("Baseline", live.measure),
            "large_live": ("Baseline", live.a_thousand_beads),
        },
    )
