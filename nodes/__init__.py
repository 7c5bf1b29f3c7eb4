"""The mathematics: arrays in, arrays out, no Nipype and no file names."""
