"""The mathematics: arrays in, frozen dataclasses out, no labels and no I/O."""
