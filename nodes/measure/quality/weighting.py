"""What a scan's contrast was taken to be, and what disagrees with that."""

from dataclasses import dataclass

from hippoflow.nodes.core.types import Contrast


@dataclass(frozen=True)
class Weighting:
    """What a flag, the image and the file's name each say of a scan's contrast."""

    used: Contrast = "T1w"
    """What it was treated as: the flag's contrast, or else the image's."""
    seen: Contrast | None = "T1w"
    """None if the image is like none of them. A crop is taken to show what it is treated as."""
    named: Contrast | None = None

    def cautions(self) -> list[str]:
        """Return the warning that every scan gets whose T1 had to be synthesised."""
        fluid = ", or take in fluid that looks like grey matter" if self.used == "PDw" else ""
        text = (
            f"volumes from a {self.used} scan can be over 15% from a T1's, and can miss atrophy"
            f"{fluid}: check the outline, and use a T1 if there is one"
        )
        return [] if self.used == "T1w" else [text]

    def disagreements(self, *, cropped: bool) -> list[str]:
        """Return a sentence if the flag, or else the name, disagrees with the image."""
        if self.seen is None:
            return []
        if self.used != self.seen:
            return [
                f"the scan was treated as {self.used}, as was asked, but the image looks like "
                f"{self.seen}: check --contrast"
            ]
        if self.named in (None, self.used):
            return []
        if cropped:
            return [
                f"the crop is named {self.named}, but was treated as {self.used}: if the name is "
                f"right, give --contrast {self.named}"
            ]
        return [
            f"the scan is named {self.named}, but the image looks like {self.seen} and was treated "
            "as such: check that it is the right file"
        ]


PLAIN_T1 = Weighting()
