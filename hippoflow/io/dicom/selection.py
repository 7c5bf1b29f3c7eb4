"""Which stacks are structural scans, and how each is described without its header's own words."""

from collections import Counter

import numpy as np

from hippoflow.io.dicom.headers import NOT_MAGNITUDE, Stack

FEWEST_SLICES = 16

_SMALLEST_EXTENT_MM = 40
"""A hippocampus is about this long."""
_COARSEST_PIXEL_MM = 2.5
_SUSCEPTIBILITY_ECHO_MS = 15
"""A T1-weighted gradient echo has under 10 ms."""
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7."
_MODALITIES = {"MR": "MR", "CT": "CT", "PT": "PET"}
_KINDS = {
    "localiser": {"LOCALIZER"},
    "diffusion": {"DIFFUSION", "ADC", "TRACEW", "FA"},
    "time series": {"FMRI", "PERFUSION", "ASL", "MOSAIC"},
    "phase, or another part that is not magnitude": NOT_MAGNITUDE,
    "angiogram": {"ANGIO", "TOF", "FLOW_ENCODED"},
    "reformat or projection": {"MPR", "REFORMATTED", "MIP", "MNIP", "PROJECTION IMAGE"},
    "computed map": {"T1 MAP", "T2 MAP", "T1_MAP", "T2_MAP", "FIELD_MAP", "B0 MAP", "B1 MAP"},
}
_PLAIN = {
    *("DERIVED", "PRIMARY", "SECONDARY", "OTHER", "NONE", "UNKNOWN", "", "M", "MAGNITUDE"),
    *("ND", "NORM", "DIS2D", "DIS3D", "MEAN", "M_FFE", "FFE", "M_SE", "M_IR", "VOLUME"),
    *("T1", "T2", "PROTON_DENSITY", "FLUID_ATTENUATED", "SE", "IR", "GR", "RM", "SPIN", "GRADIENT"),
}
"""A derived image with no other code was only corrected, averaged or stored again."""


def reason_to_skip(stack: Stack) -> str | None:
    """Return why a stack is not a T1, T2, FLAIR or PD volume, or None if it may be one."""
    slices, first = stack.slices, stack.slices[0]
    terms = {term for one in slices for term in one.terms}
    if f"{stack.storage_class}.".startswith(_SECONDARY_CAPTURE):
        return "secondary capture"
    if stack.modality != "MR":
        return f"{_MODALITIES.get(stack.modality, 'another kind of data')}, not MR"
    if not any(all(one.shape) for one in slices):
        return "not an image"
    for kind, codes in _KINDS.items():
        if terms & codes:
            return kind
    if any(one.b_value > 0 for one in slices):
        return "diffusion"
    planes = Counter(tuple(np.round(one.orientation, 2)) for one in slices)
    if stack.named_as_scout or (len(planes) > 1 and max(planes.values()) < FEWEST_SLICES):
        return "localiser"
    places = {one.position for one in slices}
    if () not in places and len(slices) >= 2 * len(places):
        return "time series"
    if "EP" in terms:
        return "echo-planar (functional, diffusion or perfusion)"
    if "DERIVED" in terms and "UNI" not in terms and not terms <= _PLAIN:
        return "computed from other images"
    if terms & {"GR", "GRADIENT"} and first.echo_ms >= _SUSCEPTIBILITY_ECHO_MS:
        return "susceptibility-weighted"
    if len(slices) < FEWEST_SLICES:
        return f"too few slices (under {FEWEST_SLICES})"
    if max(first.pixel_mm, default=0) > _COARSEST_PIXEL_MM:
        return f"too coarse (pixels over {_COARSEST_PIXEL_MM} mm)"
    if () not in places and np.linalg.norm(np.ptp(list(places), axis=0)) < _SMALLEST_EXTENT_MM:
        return f"too thin a slab (under {_SMALLEST_EXTENT_MM} mm)"
    return None


def describe(stack: Stack) -> str:
    """Return a few words from numbers and fixed codes, as in `MR 256x256x170, TE 2.93 ms`."""
    first = stack.slices[0]
    words = _MODALITIES.get(stack.modality, "other")
    if all(first.shape):
        words += f" {first.shape[0]}x{first.shape[1]}x{len(stack.slices)}"
    if first.echo_ms:
        words += f", TE {first.echo_ms:.3g} ms"
    return f"{words}, contrast agent" if stack.agent else words
