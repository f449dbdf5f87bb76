"""One module for each kind of feature. It says what the schema may declare, and how a point or a filter gives one."""

from fedknn.schema.kinds.base import Form
from fedknn.schema.kinds.category import Category
from fedknn.schema.kinds.codes import Codes
from fedknn.schema.kinds.number import Number, Vector

__all__ = ["FORMS", "Form"]

FORMS: dict[str, Form] = {"number": Number(), "vector": Vector(), "category": Category(), "codes": Codes()}
