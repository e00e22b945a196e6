"""The formats of scanners, telescopes and microscopes. The library of each is an extra."""
