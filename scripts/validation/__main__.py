"""Makes the figures in docs/validation.md and measurements.md: python -m scripts.validation [SECTION ...]"""

from ..doc_tables import publish
from . import (
    cameras,
    chamber,
    independent,
    judge,
    lac,
    paper,
    physics,
    real,
    recovery,
    resolved,
    slides,
    studies,
    tracking,
    trust,
)

if __name__ == "__main__":
    publish(
        ["validation.md", "measurements.md"],
        {
            "table1": ("Paper", paper.table1),
            "changes": ("Paper", paper.change_points),
            "methods": ("Paper", paper.methods),
            "scenarios": (None, judge.published),
            "cameras": (None, cameras.published),
            "map": (None, trust.trust_map),
            "resolved": (None, resolved.published),
            "recovery": (None, recovery.published),
            "fields": ("True states", independent.fields),
            "replicates": ("Truth", studies.replicates),
            "schemes": ("Truth", studies.schemes),
            "titrations": ("Truth", physics.titrations),
            "rulers": ("Truth", physics.rulers),
            "drift": ("Truth", tracking.drift),
            "lac": ("vbTPM", lac.alone),
            "lac_groups": ("vbTPM", lac.in_groups),
            "independent": ("Truth", real.independent_simulation),
            "images": ("Reference", real.images),
            "precision": ("Cramer-Rao bound", tracking.precision),
            "chamber": (None, chamber.simulated),
            "hard_chamber": (None, chamber.independent),
            "dirt": ("Clean", slides.dirty_movies),
            "slides": ("Right answer", slides.hard_files),
        },
    )
