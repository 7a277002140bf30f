"""Many recordings, on this machine or on a cluster."""
