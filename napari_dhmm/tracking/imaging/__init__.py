"""What the frames show before any bead is known: fields, background, motion and blobs."""
