"""Makes the figures in docs/validation.md: python -m scripts.validation [SECTION ...]"""

from ..doc_tables import publish
from . import chamber, experiments, fields, molecules, paper, physical, physics, real, roles, slides, tracking, trust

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
            "titrations": ("Truth", physics.titrations),
            "rulers": ("Truth", physics.rulers),
            "drift": ("Truth", physical.drift),
            "lac": ("vbTPM", real.lac),
            "lac_groups": ("vbTPM", roles.lac_groups),
            "independent": ("Truth", real.independent_simulation),
            "images": ("Reference", real.images),
            "precision": ("Cramer-Rao bound", tracking.precision),
            "chamber": (None, chamber.simulated),
            "hard_chamber": (None, chamber.independent),
            "dirt": ("Clean", slides.dirty_movies),
            "slides": ("Right answer", slides.hard_files),
        },
    )
