"""Every model that a bench file can name, gathered from the files in drivers/."""

import re
from importlib import import_module
from pkgutil import iter_modules

from cmutool.instruments import drivers
from cmutool.instruments.instrument import Model

_MAKERS = "agilent|brymen|hp|keysight|korad|owon|rigol|rnd320|siglent|tenma|unit|velleman"

MODELS: dict[str, Model] = {
    model.key: model
    for module in iter_modules(drivers.__path__)
    for model in getattr(import_module(f"{drivers.__name__}.{module.name}"), "MODELS", [])
}


def plain_name(model: str) -> str:
    """A model's name without case, spaces, hyphens or its maker: `UNI-T UT61E+` is ut61e+."""
    return re.sub(f"^({_MAKERS})(?=.)", "", re.sub(r"[\s_-]", "", model.lower()).replace("plus", "+"))


def find_model(text: str) -> Model | None:
    return next((model for model in MODELS.values() if plain_name(model.key) == plain_name(text)), None)
