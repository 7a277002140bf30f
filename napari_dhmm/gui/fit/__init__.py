"""The DHMM dock, and the plots along the bottom."""
