"""What a result says of itself. Nothing outside this folder reads or writes its attributes."""

from cbp_bayes.record.attributes import UNLISTED, annotated, listed, record_of, to_attrs
from cbp_bayes.record.fields import FORMAT_VERSION, STAMP, ModelSpec, Record, merged

__all__ = [
    "FORMAT_VERSION",
    "STAMP",
    "UNLISTED",
    "ModelSpec",
    "Record",
    "annotated",
    "listed",
    "merged",
    "record_of",
    "to_attrs",
]
