"""Analysis while the experiment runs."""
