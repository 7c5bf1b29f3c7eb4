"""Write a small synthetic study, in which patients' hippocampi are smaller and shrink faster."""

from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hippoflow.io.demo import start_dataset, template_hippocampus, write_head
from hippoflow.io.tables import write_table
from hippoflow.io.template import load_template_brain
from hippoflow.nodes.core.types import voxel_volume
from hippoflow.nodes.learn.synthetic import synthetic_head

NAME = "Synthetic hippoflow study"


class Person(NamedTuple):
    """A made-up participant, whose visits are a year apart."""

    group: str
    age: int
    sex: str
    visits: int
    yearly_loss: float
    """In percent."""

    def size(self, years: int) -> float:
        """The volume of the hippocampi, over what the person's head would have at 60 in health."""
        first = (1 - 0.006 * (self.age - 60)) * (0.8 if self.group == "patient" else 1)
        return first * self.remaining(years)

    def remaining(self, years: int) -> float:
        """The share of the first visit's volume."""
        return (1 - self.yearly_loss / 100) ** years


# Eight controls are enough for centiles by age, sex and head size, and four a group for rates.
PEOPLE = (
    Person("patient", 72, "F", 3, 4.0),
    Person("patient", 66, "M", 2, 3.2),
    Person("patient", 77, "M", 2, 5.0),
    Person("patient", 69, "F", 2, 3.8),
    Person("control", 62, "F", 2, 0.6),
    Person("control", 68, "M", 2, 1.2),
    Person("control", 74, "F", 2, 0.9),
    Person("control", 79, "M", 2, 1.3),
    Person("control", 58, "M", 1, 0),
    Person("control", 65, "F", 1, 0),
    Person("control", 71, "M", 1, 0),
    Person("control", 82, "F", 1, 0),
)


def write_synthetic_study(folder: Path, truth: Path) -> None:
    """Write a synthetic study's scans and tables to `folder`, and its labels and changes to `truth`."""
    start_dataset(folder, NAME)
    brain, hippocampus = load_template_brain(), template_hippocampus()
    participants, changes = [], []
    for seed, person in enumerate(PEOPLE, 1):
        name, sessions = f"sub-{seed:02d}", []
        participants.append(
            {"participant_id": name, "group": person.group, "age": person.age, "sex": person.sex}
        )
        for years in range(person.visits):
            session, day = f"ses-{years + 1}", date(2020 + years, seed, 15)
            head = synthetic_head(
                brain, hippocampus, seed, visit=years + 1, size=person.size(years)
            )
            write_head(*head, folder, truth, name, session)
            sessions.append({"session_id": session, "acq_time": f"{day}T10:00:00"})
            change = round(100 * (person.remaining(years) - 1), 2)
            size = round(np.count_nonzero(head[1].data) * voxel_volume(head[1].affine))
            visit = {"participant_id": name, "session_id": session}
            changes.append(visit | {"change_percent": change, "total_mm3": size})
        write_table(folder / name / f"{name}_sessions.tsv", sessions)
    write_table(folder / "participants.tsv", participants)
    write_table(truth / "changes.tsv", changes)
