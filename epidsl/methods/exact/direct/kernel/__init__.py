"""The compiled loops of the direct method: one run at a time, or one in each vector lane."""
