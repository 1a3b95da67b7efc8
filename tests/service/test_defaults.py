import importlib
import pkgutil
from typing import Annotated

from pydantic import TypeAdapter

import sinclair.service
from sinclair.service.core.schema import Schema


def schemas(parent=Schema):
    for child in parent.__subclasses__():
        yield child
        yield from schemas(child)


def test_every_schema_validates_its_defaults_and_they_pass():
    for module in pkgutil.walk_packages(sinclair.service.__path__, "sinclair.service."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    checked = 0
    for schema in set(schemas()):
        assert schema.model_config.get("validate_default"), schema
        for field in schema.model_fields.values():
            if not field.is_required():
                kind = Annotated[field.annotation, *field.metadata, None]
                TypeAdapter(kind).validate_python(field.get_default(call_default_factory=True))
                checked += 1
    assert checked > 100
