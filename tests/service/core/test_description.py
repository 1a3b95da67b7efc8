from typing import get_args

from pydantic import BaseModel

from sinclair.service.core.description import Description
from sinclair.service.core.request import ProductRequest


def models_in(annotation):
    """Yield every pydantic model in a type, and in the types of those models' fields."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        parts = [field.annotation for field in annotation.model_fields.values()]
    else:
        parts = get_args(annotation)
    for part in parts:
        yield from models_in(part)


def test_every_key_of_a_description_and_of_a_request_is_described_in_a_sentence():
    descriptions = {
        f"{model.__name__}.{name}": field.description or ""
        for model in (*models_in(Description), ProductRequest)
        for name, field in model.model_fields.items()
    }
    assert {"Ports.h", "Steps.first", "Gate.mode"} <= descriptions.keys()
    assert [key for key, text in descriptions.items() if not text.endswith(".")] == []
