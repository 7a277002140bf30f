"""The one estimate of the stage's motion. Begin with ``estimate``."""
