"""Changes of range that last, and so are no looping: a step, a steady change, and shortening against a control."""
