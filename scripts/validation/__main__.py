"""Makes the figures in docs/validation.md: python -m scripts.validation [SECTION ...]"""

from ..doc_tables import publish
from . import fields, paper, physical, real, slides, tracking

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
            "drift": ("Truth", physical.drift),
            "lac": ("vbTPM", real.lac),
            "independent": ("Truth", real.independent_simulation),
            "images": ("Reference", real.images),
            "precision": ("Cramer-Rao bound", tracking.precision),
            "dirt": ("Clean", slides.dirty_movies),
            "slides": ("Right answer", slides.hard_files),
        },
    )
