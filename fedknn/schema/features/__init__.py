"""One module for each kind of feature. It says what the schema may declare, and how a point or a filter gives one."""

from fedknn.schema.features.base import Form
from fedknn.schema.features.category import Category
from fedknn.schema.features.codes import Codes
from fedknn.schema.features.number import Number, Vector

__all__ = ["FORMS", "Form"]

FORMS: dict[str, Form] = {"number": Number(), "vector": Vector(), "category": Category(), "codes": Codes()}
