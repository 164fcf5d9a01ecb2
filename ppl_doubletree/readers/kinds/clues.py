"""What the name or the label of a column says about it. Each decision that rests on one of these is noted."""

import re
from collections.abc import Iterable
from functools import lru_cache

from ppl_doubletree.data.matching import fold

_PERSONAL = (
    r"(sur|first|last|given|family|full|nick|user)?names?|nom|prenom|^nombres?$|apellidos?|address\w*|adresse|direccion"
    r"|(tele)?phone\w*|mobile (no|number)|e ?mail|contact (no|number|details)|signature|initials|passport|ssn|nid|nin"
    r"|(national|identity|identification|registration|certificate|record|household|house|file|case) (no|num|number)"
    r"|identifier|[a-z]+ id|id [a-z]+|\w*uuid|^(interviewer|enumerator|informant|respondent|deceased)$"
    # The names, places and numbers of the WHO's questionnaires, whose columns are named by number alone.
    r"|id 100(07|10|17|18|54|55|57|61|62|70|72|73)( [a-z])?$"
)
_PLACE = (
    r"village|district|province|^region$|county|town|city|street|postcode|zip|residence|cluster|gps|geo\w*"
    r"|lat|latitude|lon|lng|longitude|altitude|accuracy"
)
_RECORD = (
    r"^(start|end|today|key|meta|index|status|version|edits|audit|simserial|formversion|reviewstate)$|date|timestamp"
    r"|(start|end) ?time|year of|^year$|device\w*|instance\w*|submi(ssion|tter|tted)\w*|subscriber\w*|attachments"
)
_CAUSE = r"causes?|cod|ucod|icd|diagnosis|certificate|inter ?va|insilico\w*|tariff"
_REMARKS = r"remarks?|comments?|notes?|observations?|observaciones|commentaires?|specify"
_NARRATIVE = r"narrative|narration|narrativa|story|own words|open (response|history|ended)|verbatim|récit|id 10476$"
_AGE = r"age(in\w+|years?|months?|weeks?|days?|hours?)?|aged|old|edad|idade|âge"
_UNDER_A_YEAR = r"(age(in)?)?(months?|weeks?|days?|hours?|minutes?)"
_DURATION = rf"{_UNDER_A_YEAR}|years|dur|duration|how long|jours|mois|durée|días|dias|meses"
_LONGEST_ADDRESS = 8  # in words. A longer text is a remark, whose words are ordinary ones.
# They stand in addresses, and also in any account of a death.
_COMMON_IN_ADDRESSES = {"road", "street", "house", "home", "village", "hospital", "clinic", "health", "centre", "near"}


@lru_cache(2**12)
def _says(pattern: str, texts: tuple[str, ...]) -> bool:
    """Whether any text has the pattern as whole words. "ageInDays" and "age_in_days" are each three words."""
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text) for text in texts)
    return any(re.search(rf"\b({pattern})\b", " ".join(re.findall(r"[^\W\d_]+|\d+", fold(text)))) for text in spaced)


def is_personal(*texts: str) -> bool:
    return _says(_PERSONAL, texts)


def is_place(*texts: str) -> bool:
    return _says(_PLACE, texts)


def is_about_the_record(*texts: str) -> bool:
    """Whether it is a date, or a field that the device or the server fills in."""
    return _says(_RECORD, texts)


def is_cause(*texts: str) -> bool:
    return _says(_CAUSE, texts)


def is_remarks(*texts: str) -> bool:
    return _says(_REMARKS, texts)


def is_narrative(*texts: str) -> bool:
    return _says(_NARRATIVE, texts)


def is_age(*texts: str) -> bool:
    return _says(_AGE, texts)


def is_age_in_years(*texts: str) -> bool:
    return is_age(*texts) and not _says(_UNDER_A_YEAR, texts)


def is_duration(*texts: str) -> bool:
    return _says(_DURATION, texts) and not is_age(*texts)


def looks_like_a_name(value: str) -> bool:
    """Whether a value is two to four words, each with a capital."""
    words = value.split()
    return 2 <= len(words) <= 4 and all(word[0].isupper() for word in words)


def private_words(values: Iterable[str]) -> frozenset[str]:
    """The folded words of some names and addresses."""
    short = " ".join(value for value in values if value.count(" ") < _LONGEST_ADDRESS and "uuid:" not in value)
    return frozenset(re.findall(r"\b[^\W\d_]{2,}\b", fold(short))) - _COMMON_IN_ADDRESSES
