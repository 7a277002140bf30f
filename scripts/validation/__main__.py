"""Makes the figures in docs/validation.md: python -m scripts.validation [SECTION ...]"""

from ..doc_tables import publish
from . import paper, physical, real, tracking

publish(
    "validation.md",
    {
        "table1": ("Paper", paper.table1),
        "changes": ("Paper", paper.change_points),
        "methods": ("Paper", paper.methods),
        "physical": ("Truth", physical.tethers),
        "drift": ("Truth", physical.drift),
        "lac": ("vbTPM", real.lac),
        "independent": ("Truth", real.independent_simulation),
        "images": ("Reference", real.images),
        "precision": ("Cramer-Rao bound", tracking.precision),
    },
)
