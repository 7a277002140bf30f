"""The paper's calibration, and the earlier methods that it compares with."""
