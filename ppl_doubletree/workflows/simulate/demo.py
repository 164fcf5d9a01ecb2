"""The demo's made-up sites, causes and symptom profiles. No figure here is an estimate from real deaths."""

import numpy as np
import xarray as xr

from ppl_doubletree.data.tree import Tree

DOMAIN_TREE = Tree.from_edges(
    [
        *(("Exampleland", region) for region in ("Coast", "Highlands", "Plains")),
        *(("Coast", site) for site in ("Demo Bay", "Port Sample")),
        *(("Highlands", site) for site in ("Mock Ridge", "Mount Madeup")),
        *(("Plains", site) for site in ("Fable Fields", "Testville")),
    ]
)
CAUSE_TREE = Tree.from_edges(
    [
        *(("All causes", group) for group in ("Infectious", "Non-communicable", "Injury")),
        *(("Infectious", cause) for cause in ("Malaria", "Pneumonia", "Tuberculosis")),
        *(("Non-communicable", cause) for cause in ("Cancer", "Heart disease", "Stroke")),
        *(("Injury", cause) for cause in ("Fall", "Road traffic")),
    ]
)
DEATHS_PER_DOMAIN = 500
MISSING_RATE = 0.03
CSMF_PRIOR = 4.0

# For each cause: the symptoms of all its deaths, then those of its first class and of its second.
_SIGNS = {
    "Malaria": ("fever chills headache", "convulsions confusion unconscious", "vomiting jaundice pallor"),
    "Pneumonia": ("fever cough breathless", "chest_pain fast_breathing chills", "confusion long_illness bedridden"),
    "Tuberculosis": (
        "cough weight_loss long_illness",
        "coughed_blood chest_pain breathless",
        "fever night_sweats lump",
    ),
    "Cancer": ("weight_loss long_illness pallor", "lump belly_pain jaundice", "cough trouble_swallowing bedridden"),
    "Heart disease": ("breathless hypertension", "chest_pain sudden_death vomiting", "swollen_legs long_illness cough"),
    "Stroke": (
        "hypertension paralysis",
        "sudden_death headache unconscious",
        "lost_speech trouble_swallowing bedridden",
    ),
    "Fall": ("injury broken_bone", "head_wound unconscious vomiting", "bedridden confusion paralysis"),
    "Road traffic": ("injury bleeding", "sudden_death head_wound unconscious", "broken_bone belly_pain pallor"),
}
SYMPTOMS = tuple(sorted({symptom for groups in _SIGNS.values() for group in groups for symptom in group.split()}))
_BACKGROUND, _OTHER_CLASS, _OWN_CLASS, _WHOLE_CAUSE = 0.1, 0.18, 0.68, 0.72
_RARE, _RARE_BACKGROUND = ("injury", "broken_bone", "head_wound", "coughed_blood", "paralysis", "lost_speech"), 0.03


def profiles() -> xr.DataArray:
    """The probability of each symptom, by cause and class."""
    background = np.where(np.isin(SYMPTOMS, _RARE), _RARE_BACKGROUND, _BACKGROUND)
    table = np.tile(background, (len(_SIGNS), 2, 1))
    for classes, groups in zip(table, _SIGNS.values(), strict=True):
        common, first, second = (np.isin(SYMPTOMS, group.split()) for group in groups)
        classes[:, first | second] = _OTHER_CLASS
        classes[0, first] = classes[1, second] = _OWN_CLASS
        classes[:, common] = _WHOLE_CAUSE
    return xr.DataArray(table, coords={"cause": list(_SIGNS), "class": [1, 2], "symptom": list(SYMPTOMS)})
