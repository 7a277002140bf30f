"""How the objective is computed and maximised, and how intervals follow from it."""
