"""Makes the figures in docs/validation.md: python -m scripts.validation [SECTION ...]"""

from ..doc_tables import publish
from . import (
    experiments,
    fields,
    in_time,
    molecules,
    paper,
    physical,
    physics,
    real,
    roles,
    slides,
    studies,
    tracking,
    trust,
)

if __name__ == "__main__":
    publish(
        "validation.md",
        {
            "table1": ("Paper", paper.table1),
            "changes": ("Paper", paper.change_points),
            "methods": ("Paper", paper.methods),
            "physical": ("Truth", physical.tethers),
            "fields": ("Truth", fields.simulated),
            "hard_fields": ("True states", fields.independent),
            "spells": ("Truth", roles.spells),
            "map": (None, trust.trust_map),
            "artefacts": ("Truth", molecules.artefacts),
            "mixtures": ("Truth", molecules.mixtures),
            "brief": ("Truth", molecules.brief_loops),
            "hard_molecules": ("Truth", molecules.independent),
            "experiments": ("Truth", experiments.simulated),
            "hard_experiments": ("True states", experiments.independent),
            "in_time": ("Truth", in_time.simulated),
            "hard_in_time": ("True states", in_time.independent),
            "replicates": ("Truth", studies.replicates),
            "schemes": ("Truth", studies.schemes),
            "titrations": ("Truth", physics.titrations),
            "rulers": ("Truth", physics.rulers),
            "drift": ("Truth", physical.drift),
            "lac": ("vbTPM", real.lac),
            "lac_groups": ("vbTPM", roles.lac_groups),
            "independent": ("Truth", real.independent_simulation),
            "images": ("Reference", real.images),
            "precision": ("Cramer-Rao bound", tracking.precision),
            "dirt": ("Clean", slides.dirty_movies),
            "slides": ("Right answer", slides.hard_files),
        },
    )
